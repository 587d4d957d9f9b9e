"""Negotiations in memory, on a virtual clock."""
