import os
import signal
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from valleyfill.errors import InputError
from valleyfill.processes.workers import Worker, WorkerDiedError


@pytest.fixture
def worker(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    with closing(Worker()) as worker:
        yield worker


def much_amid_signals():
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 1e-4, 1e-4)
    return bytes(range(256)) * 100_000, "the end"


def refuse():
    raise InputError("no such street")


def test_a_result_arrives_whole_though_signals_cut_its_writes_short(worker):
    assert worker.run(much_amid_signals) == (bytes(range(256)) * 100_000, "the end")


def test_what_a_job_prints_is_not_taken_for_its_result(worker, capfd):
    assert worker.run(partial(print, "hello")) is None
    assert capfd.readouterr().err == "hello\n"


def test_bad_input_is_raised_here_and_the_process_goes_on(worker):
    process_id = worker.run(os.getpid)
    with pytest.raises(InputError, match="no such street"):
        worker.run(refuse)
    assert worker.run(os.getpid) == process_id


def test_a_crash_shows_its_cause_and_the_next_job_gets_a_new_process(worker, capfd):
    with pytest.raises(WorkerDiedError, match="status 1"):
        worker.run(partial(divmod, 1, 0))
    assert "ZeroDivisionError" in capfd.readouterr().err
    assert worker.run(partial(divmod, 7, 2)) == (3, 1)
