"""Work that may take long. It touches nothing of the machine, so any thread may do it."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Job(Generic[T]):
    """`work` is told how to ask whether it is still wanted. `use` takes what it has found."""

    def __init__(
        self,
        work: Callable[[Callable[[], bool]], T],
        use: Callable[[T, float], None],
        is_long: bool,
    ) -> None:
        self._work, self._use, self.is_long = work, use, is_long
        self.wanted = True

    def run(self) -> T:
        return self._work(lambda: self.wanted)

    def finish(self, result: T, now_s: float) -> None:
        """Back on the machine's own thread."""
        if self.wanted:
            self.wanted = False
            self._use(result, now_s)
