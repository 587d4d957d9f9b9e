"""Between profiles slot by slot, and the periods of one power that the wire carries."""

import numpy as np

from valleyfill_protos import limits
from valleyfill_protos.checks import array, between, check, within
from valleyfill_protos.messages import Profiles
from valleyfill_protos.v1 import transformer_pb2 as pb


def encode_profiles(profiles: Profiles) -> pb.Profiles:
    lengths, flat_w = profiles
    ends, begins = lengths.cumsum(), np.ones(len(flat_w) + 1, dtype=bool)
    begins[1:-1] = flat_w[1:] != flat_w[:-1]
    begins[ends] = True
    edges = np.flatnonzero(begins)
    return pb.Profiles(
        periods=np.diff(edges.searchsorted(ends), prepend=0).tolist(),
        slots=np.diff(edges).tolist(),
        power_w=flat_w[edges[:-1]].astype(np.int64).tolist(),
    )


def decode_profiles(profiles: pb.Profiles, count: int) -> Profiles:
    check(len(profiles.periods) == count, "profiles does not have one entry for each EV")
    periods, slots = array(profiles.periods, np.int64), array(profiles.slots, np.int64)
    power_w = array(profiles.power_w, np.float64)
    check(periods.sum() == len(slots) == len(power_w), "the arrays of profiles differ in length")
    check(between(slots, 1, limits.MAX_SLOTS), "a period is empty or too long")
    check(between(power_w, 0, limits.MAX_POWER_W), "a period's power is too high")
    within(int(slots.sum()), limits.MAX_SHAPE_SLOTS_PER_GATEWAY, "slots in profiles")
    lengths = np.diff(np.append(0, slots.cumsum())[periods.cumsum()], prepend=0)
    return Profiles(lengths, power_w.repeat(slots))
