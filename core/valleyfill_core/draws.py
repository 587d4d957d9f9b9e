"""Random numbers that depend on a seed, an EV's id and a round, and on nothing else.

So a seed gives the same schedule however the EVs are spread over gateways and processes.
"""

from collections.abc import Iterable
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from valleyfill_core.arrays import Floats

Keys = NDArray[np.uint64]
_ALL = 2**64 - 1


def keys(ev_ids: Iterable[str]) -> Keys:
    """64 bits for each id."""
    digests = b"".join(blake2b(ev_id.encode(), digest_size=8).digest() for ev_id in ev_ids)
    return np.frombuffer(digests, dtype="<u8")


def derive(seed: int, count: int) -> int:
    """A 64-bit seed for the `count`-th use of another."""
    return int.from_bytes(blake2b(f"{seed}:{count}".encode(), digest_size=8).digest(), "little")


def uniform(ev_keys: Keys, seed: int) -> Floats:
    """A number in [0, 1) for each key."""
    return np.asarray(_mixed(ev_keys ^ np.uint64(seed)) * 2.0**-53, dtype=float)


def uniform_one(ev_key: int, seed: int) -> float:
    return float(_mixed(ev_key ^ seed)) * 2.0**-53


def _mixed(bits: Any) -> Any:
    """53 bits from an integer or an array of them, by the finaliser of SplitMix64."""
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9 & _ALL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB & _ALL
    return (bits ^ (bits >> 31)) >> 11
