"""Keep numpy's BLAS to one thread while a job runs.

Our matrices are too small to gain from more. On a busy machine those threads wait for each other
with the interpreter's lock held, which stops the host's event loop for up to a second.
threadpoolctl would do this for any BLAS; the client stays light by knowing only that of numpy's
own wheels, and of Linux distributions.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from numpy.linalg import _umath_linalg

_NAMES = (
    "scipy_openblas_{}_num_threads64_",
    "scipy_openblas_{}_num_threads",
    "openblas_{}_num_threads",
)
_lock = threading.Lock()
_found: list[int] = []
"""What each running job found. The first found the host's own setting."""


@contextmanager
def one_thread() -> Iterator[None]:
    count, set_count = controls()
    with _lock:
        _found.append(count())
        set_count(1)
    try:
        yield
    finally:
        with _lock:
            set_count(_found.pop())


@cache
def controls() -> tuple[Callable[[], int], Callable[[int], None]]:
    """How to read the number of threads, and how to set it."""
    for name in _NAMES:
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(_umath_linalg.__file__)
            return library[name.format("get")], library[name.format("set")]
    return lambda: 0, lambda _: None
