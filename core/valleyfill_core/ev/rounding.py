"""From the powers that would be best to those that a charger is told. EVs go down the rows."""

import numpy as np

from valleyfill_core.arrays import Floats, earliest
from valleyfill_core.throttle import Throttle

BANDS = 6
"""An EV's range of power is cut into so many, and slots in a row within one band share a power."""


def coarse_w(power_w: Floats, low_w: Floats, limit_w: Floats, throttle: Throttle) -> Floats:
    """The same energy in fewer periods. A power that a bound holds in its place stays there."""
    band_w = np.maximum(throttle.most_w - throttle.least_w, 1) / BANDS
    bound = (power_w >= limit_w) | ((power_w <= low_w) & (low_w > throttle.least_w))
    keys = np.where(bound, -1 - power_w, (power_w - throttle.least_w) // band_w)
    begins = np.ones(power_w.shape, dtype=bool)
    begins[:, 1:] = keys[:, 1:] != keys[:, :-1]
    periods = begins.cumsum() - 1
    means_w = np.bincount(periods, power_w.ravel()) / np.bincount(periods)
    return np.asarray(np.minimum(means_w[periods].reshape(power_w.shape), limit_w))


def legal_w(
    power_w: Floats, limit_w: Floats, energy: Floats, shares: Floats, throttle: Throttle
) -> Floats:
    """Powers that the EV can draw, with this energy. It ends within the slot in which it is full.

    What rounding down takes is made up in the earliest slots: by a step, and then up to the limit.
    """
    legal_w = throttle.floor(power_w + 1e-6)
    step_up_w = throttle.ceil(np.minimum(power_w + 0.499 * (power_w > 0), limit_w))
    # With a watt to spare for each slot, no single watt makes a period of its own.
    for up_to_w, extra in ((step_up_w, (power_w > 0).sum(axis=1, keepdims=True)), (limit_w, 0)):
        lack = energy - (legal_w * shares).sum(axis=1, keepdims=True)
        if (lacks := lack > 1e-3).any():
            more_w = (
                earliest(np.maximum(0, up_to_w - legal_w) * shares, (lack + extra) * lacks) / shares
            )
            legal_w = throttle.ceil(np.ceil(legal_w + more_w - 1e-6))
    return np.asarray(np.ceil(earliest(legal_w * shares, throttle.need) / shares - 1e-6) + 0.0)
