"""Random numbers that depend on a seed, an EV's id and a round, and on nothing else.

So a seed gives the same schedule however the EVs are spread over gateways and processes.
"""

from collections.abc import Iterable
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from valleyfill_core.arrays import Floats

Keys = NDArray[np.uint64]


def keys(ev_ids: Iterable[str]) -> Keys:
    """64 bits for each id."""
    digests = b"".join(blake2b(ev_id.encode(), digest_size=8).digest() for ev_id in ev_ids)
    return np.frombuffer(digests, dtype="<u8")


def derive(seed: int, count: int) -> int:
    """A 64-bit seed for the `count`-th use of another."""
    return int.from_bytes(blake2b(f"{seed}:{count}".encode(), digest_size=8).digest(), "little")


def uniform(ev_keys: Keys, seed: int) -> Floats:
    """A number in [0, 1) for each key, by the finaliser of SplitMix64."""
    bits = ev_keys ^ np.uint64(seed)
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return np.asarray(((bits ^ (bits >> 31)) >> 11) * 2.0**-53, dtype=float)
