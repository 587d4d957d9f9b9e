"""From real meters to a live transformer.

Each transport yields `News` without end. No fault quotes a peer, whose words may repeat a secret.
"""
