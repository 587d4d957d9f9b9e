"""`valleyfill loadtest`: virtual EVs on real connections. See docs/loadtest.md.

Nothing is imported here, so that a worker process loads only the client's side.
"""
