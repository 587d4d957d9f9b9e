"""Which of a meter's readings are believed."""

import math

import numpy as np

from valleyfill_core.arrays import Floats

UNCHALLENGED_S = 6.0
"""A jump counts once the next reading agrees, or once none has come for this long."""
FIRST_UNCHALLENGED_S = 3.0
"""Likewise the first reading, and the first after a silence. Plans are waiting for it."""
AGREE, AGREE_KW = 0.2, 1.0
"""The second agrees with it if they differ by no more than this share, and so much more."""
WILD, WILD_KW = 10, 50.0
"""One to so many times the highest so far, and so much more, always waits for the next."""


class Readings:
    def __init__(self) -> None:
        self.believed_kw: Floats | None = None
        self.raw_kw: Floats | None = None
        self.read_s = -math.inf
        self.due_s = math.inf
        """When the newest is believed, unless another comes."""
        self._last_kw: list[Floats] = []
        """The two newest since the last silence."""
        self._highest_kw: float | None = None

    def add(self, reading_kw: Floats, now_s: float) -> Floats | None:
        """Gives what is believed now: the middle of that, and of the two newest readings."""
        if self._last_kw and self._last_kw[-1].shape != reading_kw.shape:
            self.forget()
        votes_kw = [*self._last_kw, reading_kw]
        self._last_kw, self.raw_kw, self.read_s = votes_kw[-2:], reading_kw, now_s
        if self.believed_kw is not None:
            votes_kw = [self.believed_kw, *self._last_kw]
        if len(votes_kw) == 3:
            self._believe(np.median(votes_kw, axis=0))
        elif len(votes_kw) == 2 and np.allclose(votes_kw[0], reading_kw, AGREE, AGREE_KW):
            self._believe(reading_kw)
        wait_s = UNCHALLENGED_S if self.believed_kw is not None else FIRST_UNCHALLENGED_S
        is_believed = self.believed_kw is not None and (self.believed_kw == reading_kw).all()
        is_wild = self._highest_kw is not None and _is_wild(reading_kw, self._highest_kw)
        self.due_s = math.inf if is_believed or is_wild else now_s + wait_s
        return self.believed_kw

    def settle(self) -> Floats:
        assert self.raw_kw is not None
        self.believed_kw, self.due_s = self.raw_kw, math.inf
        return self.raw_kw

    def is_belied_by(self, reading_kw: Floats) -> bool:
        """Whether it believes a lone first reading that is wild beside this one."""
        if self.believed_kw is None or len(self._last_kw) != 1:
            return False
        return _is_wild(self.believed_kw, np.abs(reading_kw).max())

    def forget(self) -> None:
        """Earlier readings say nothing of the next."""
        self.believed_kw, self._last_kw, self.due_s = None, [], math.inf

    def _believe(self, reading_kw: Floats) -> None:
        self.believed_kw = reading_kw
        self._highest_kw = max(self._highest_kw or 0, np.abs(reading_kw).max())


def _is_wild(reading_kw: Floats, usual_kw: float) -> bool:
    return bool(np.abs(reading_kw).max() > WILD * usual_kw + WILD_KW)
