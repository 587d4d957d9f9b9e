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
