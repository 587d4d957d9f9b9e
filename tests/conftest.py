import logging

from valleyfill.processes import process

process.prepare()


def _is_of_this_test(record):
    """gRPC may complete a cancelled call after its test's loop has closed. It logs that later."""
    error = record.exc_info[1] if record.exc_info else None
    return not ("PollerCompletionQueue" in record.msg and str(error) == "Event loop is closed")


logging.getLogger("asyncio").addFilter(_is_of_this_test)
