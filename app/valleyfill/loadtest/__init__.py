"""`valleyfill loadtest`: virtual EVs on real connections. See docs/reference/loadtest.md.

Nothing is imported here, so that a worker process loads only the client's side.
"""
