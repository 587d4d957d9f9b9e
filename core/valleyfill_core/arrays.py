"""Names for the array types that the maths passes around, and a way to share out a total."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def earliest(amounts: Floats, total: Floats | float) -> Floats:
    """As much of each amount, from the left, as makes up the total."""
    wanted = np.maximum(total - amounts.cumsum(axis=-1) + amounts, 0)
    return np.asarray(np.minimum(wanted, amounts))
