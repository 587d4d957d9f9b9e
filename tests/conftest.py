import logging

import pytest

from valleyfill import process

process.prepare()


@pytest.fixture(autouse=True)
def client_log_as_shipped():
    """A load generator quietens the client's log in its process, which here is the tests' own."""
    logging.getLogger("valleyfill_client").setLevel(logging.NOTSET)
