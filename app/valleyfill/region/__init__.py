"""Plans many transformers. They don't talk to each other, so each is a job of its own.

`cases` reads the files into a case for each transformer, and `transformer` plans one. `local` and
`remote` run such jobs, on this machine or on a Dask cluster. `ranking` puts the results in order,
and `summary`, `report` and `files` present them.

This module imports none of them, so that a worker loads only what its jobs need.
"""
