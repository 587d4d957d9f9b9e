"""Negotiations over real sockets, on the real clock."""
