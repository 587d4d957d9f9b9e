"""The slots in which a throttled EV draws: a few unbroken runs. EVs go down the rows."""

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints

_Pass = tuple[Bools, Floats, Floats, Floats]


def best_runs(gains: Floats, starts: Ints, running: Bools, pause: Floats) -> Bools:
    """The slots of at most `starts` runs, with the highest sum of gains, less that for each pause.

    An EV that is `running` may also go on from the first slot, which takes no start. Each pass of
    this dynamic program adds a run. Its arrays have an entry for each edge between two slots.
    """
    sums = np.zeros((len(gains), gains.shape[1] + 1))
    np.cumsum(gains, axis=1, out=sums[:, 1:])
    goes_on = np.maximum.accumulate(sums * running, axis=1) if running.any() else None
    best, passes = np.zeros(sums.shape) if goes_on is None else goes_on, list[_Pass]()
    while (able := starts > len(passes)).any():
        opened = np.maximum.accumulate(best - sums, axis=1)
        closed = np.maximum.accumulate(opened + sums, axis=1)
        closed -= pause if passes else pause * running
        if len(passes) > 1 and (closed[:, -1] <= best[:, -1] * (1 + 1e-9)).all():
            break
        passes.append((able, best, opened, closed))
        best = np.maximum(best, closed)

    rows, slots = np.arange(len(gains))[:, None], np.arange(gains.shape[1])

    def reached(rising: Floats, edge: Ints) -> Ints:
        """The first edge with the value that this one has."""
        return np.asarray((rising >= rising[rows, edge]).argmax(axis=1, keepdims=True))

    on, edge = np.zeros(gains.shape, dtype=bool), np.full((len(gains), 1), len(slots))
    for allowed, before, opened, closed in reversed(passes):
        able = allowed & (closed[rows, edge] > before[rows, edge])
        end = np.where(able, reached(closed, edge), edge)
        edge = np.where(able, reached(opened, end), edge)
        on |= (slots >= edge) & (slots < end)
    return on if goes_on is None else on | (slots < reached(goes_on, edge))


def best_part(on: Bools, gains: Floats, count: Ints, from_first: Bools) -> Bools:
    """The best `count` of these slots that follow each other. So no run is added."""
    rows, ranks = np.arange(len(on))[:, None], on.cumsum(axis=1)
    sums = np.zeros((len(on), on.shape[1] + 1))
    sums[rows, ranks] = np.cumsum(gains * on, axis=1)
    spare = np.maximum(0, ranks[:, -1:] - count)
    skipped = np.minimum(np.arange(spare.max() + 1), spare * ~from_first)
    ends = np.minimum(skipped + count, on.shape[1])
    skip = (sums[rows, ends] - sums[rows, skipped]).argmax(axis=1, keepdims=True)
    return np.asarray(on & (ranks > skip) & (ranks <= skip + count))
