import pytest

from valleyfill_client.runtime import blas


def test_the_hosts_setting_returns_when_the_last_of_overlapping_jobs_ends():
    count, set_count = blas.controls()
    if not (before := count()):
        pytest.skip("numpy uses another BLAS")
    set_count(2)
    try:
        first, second = blas.one_thread(), blas.one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert count() == 1
        second.__exit__(None, None, None)
        assert count() == 2
    finally:
        set_count(before)
