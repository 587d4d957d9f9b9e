"""One round, as each gateway gets it: with the limits of its own EVs' places, and of no others."""

from dataclasses import replace

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_protos.limits import MAX_PLACE_ENTRIES
from valleyfill_protos.messages import Places, Round


class Call:
    """The arrays have a row for each place."""

    def __init__(
        self,
        common: Round,
        headroom_w: Floats | None,
        surcharge_w: Floats | None,
        cut: Floats | None,
    ) -> None:
        self._common, self._arrays = common, (headroom_w, surcharge_w, cut)
        self._rounds: dict[bytes, Round] = {}

    def at(self, places: Ints) -> tuple[Round, Places | None]:
        """The round has the worst of the places, for a gateway that knows of only one."""
        if self._arrays[0] is None:
            return self._common, None
        own, of = np.zeros(1, dtype=np.int64), places
        if len(self._arrays[0]) > 1:
            own, of = np.unique(places, return_inverse=True)
        headroom_w = self._arrays[0][own]
        surcharge_w, cut = (None if rows is None else rows[own] for rows in self._arrays[1:])
        if (key := own.tobytes()) not in self._rounds:
            self._rounds[key] = replace(
                self._common,
                headroom_w=headroom_w.min(axis=0),
                surcharge_w=None if surcharge_w is None else surcharge_w.max(axis=0),
                cut=None if cut is None else cut.min(axis=0),
            )
        differ = len(own) > 1 and headroom_w.size <= MAX_PLACE_ENTRIES
        return self._rounds[key], Places(of, headroom_w, surcharge_w, cut) if differ else None
