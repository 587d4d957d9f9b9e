import signal
import subprocess
import sys

import pytest

BUSY = """
import asyncio, signal, sys
from valleyfill.processes import process

async def busy():
    try:
        for _ in range(int(sys.argv[1])):
            signal.raise_signal(signal.SIGINT)
        await asyncio.Event().wait()
    finally:
        print("unwound")

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    process.run(busy())
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
@pytest.mark.parametrize(
    ("times", "status", "said"), [(1, 130, "unwound\n"), (2, -signal.SIGINT, "")]
)
def test_one_ctrl_c_unwinds_and_a_second_ends_the_process(times, status, said):
    done = subprocess.run([sys.executable, "-c", BUSY, str(times)], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (status, said, "")


def test_a_traceback_in_the_log_has_no_raw_control_character():
    program = """
import logging
from valleyfill.processes import logs
logs.to_terminal()
logging.error("%s", "a\\x07", exc_info=ValueError("b\\x1b[2J"))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert done.stderr.splitlines() == [rb"error: a\x07", rb"ValueError: b\x1b[2J"]
