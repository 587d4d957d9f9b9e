"""Equation (4) against two general solvers, on the QPs of one whole negotiation.

python -m benchmarks.qp [EVS]

Our times are those of the EV's whole step, from the signal to the draw. The peers are timed on the
solve alone: their matrices are built beforehand, and hold only the EV's feasible starts.
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace

from valleyfill import process

process.prepare()

import daqp  # noqa: E402
import numpy as np  # noqa: E402
from scipy.optimize import nnls  # noqa: E402

from valleyfill import example  # noqa: E402
from valleyfill_core import draws  # noqa: E402
from valleyfill_core.arrays import Floats, Ints  # noqa: E402
from valleyfill_core.book import Book, Shapes  # noqa: E402
from valleyfill_core.cost import Quadratic  # noqa: E402
from valleyfill_core.fleet import Block, Fleet  # noqa: E402
from valleyfill_core.guarded import Guarded  # noqa: E402
from valleyfill_core.shape import Window, window  # noqa: E402
from valleyfill_core.signal import Signal  # noqa: E402

SAMPLE_EVERY = 10
"""The solvers that take one problem at a time get every tenth EV."""


def rounds_with_qps(fleet: Fleet, book: Book) -> Iterator[tuple[Signal, Ints]]:
    """At a crowd of 1 the step is a plain minimum, so those rounds have none."""
    method = Guarded(book, np.zeros(len(book.starts), bool), np.random.default_rng(1), 100)
    while (signal := method.signal()).crowd > 1:
        yield signal, book.starts
        method.step(fleet.answer(signal, book.starts, signal.crowd))


def literal(ev: Window, signal: Signal, accepted: int) -> tuple[Floats, Floats]:
    """R and x of ‖x + Rp‖², in the EV's window and scaled to a shape of norm 1."""
    length, starts = len(ev.shape), ev.last - ev.first + 1
    profiles = np.zeros((starts + length - 1, starts))
    for start in range(starts):
        profiles[start : start + length, start] = ev.shape.mean_w
    own = profiles[:, accepted - ev.first] if accepted >= 0 else 0
    x = (signal.load_w[ev.first : ev.last + length] - own) / (signal.crowd - 1) - own
    norm = np.linalg.norm(ev.shape.mean_w)
    return profiles / norm, (x - x.mean()) / norm


def by_daqp(profiles: Floats, x: Floats) -> tuple[Floats, float]:
    size = profiles.shape[1]
    problem = (profiles.T @ profiles, profiles.T @ x, np.ones((1, size)), np.ones(size + 1))
    bounds = np.r_[np.zeros(size), 1], np.r_[np.zeros(size), 5].astype(np.int32)
    began = time.process_time()
    odds = daqp.solve(*problem, *bounds, primal_tol=1e-13)[0]
    return odds, time.process_time() - began


def by_nnls(profiles: Floats, x: Floats) -> tuple[Floats, float]:
    """The nearest point of a hull, as a non-negative least-squares problem."""
    points = profiles + x[:, None]
    system = np.vstack([points / np.abs(points).max(), np.ones(profiles.shape[1])])
    right = np.r_[np.zeros(len(x)), 1]
    began = time.process_time()
    weights = nnls(system, right, maxiter=10_000)[0]
    return weights / weights.sum(), time.process_time() - began


def main(evs: int = 10_000) -> None:
    grid, base_kw, requests = example.street(evs * 5 // 3, evs)
    ids, windows = [r.ev_id for r in requests], [window(r, grid) for r in requests]
    fleet = Fleet(ids, windows, grid.slots)
    book = Book(Shapes([w.shape for w in windows]), base_kw * 1000, Quadratic())
    rows = np.arange(0, evs, SAMPLE_EVERY)
    sample = Block([windows[row] for row in rows], draws.keys(ids)[rows])
    singles = [Fleet([ids[row]], [windows[row]], grid.slots) for row in rows]

    seconds = dict.fromkeys(["batched", "single", "daqp", "nnls"], 0.0)
    difference, rounds = 0.0, 0
    for signal, accepted in rounds_with_qps(fleet, book):
        signal, rounds = replace(signal, probe=None), rounds + 1
        began = time.process_time()
        fleet.answer(signal, accepted, 1)
        seconds["batched"] += (time.process_time() - began) / SAMPLE_EVERY
        began = time.process_time()
        for row, single in zip(rows, singles, strict=True):
            single.answer(signal, accepted[row : row + 1], 1)
        seconds["single"] += time.process_time() - began

        ours = sample.odds(signal, np.arange(len(rows)), *sample.prices(signal, accepted[rows]))
        for row, odds in zip(rows, ours, strict=True):
            ev = windows[row]
            odds = odds[(sample.starts >= ev.first) & (sample.starts <= ev.last)]
            problem = literal(ev, signal, accepted[row])
            for name, solve in (("daqp", by_daqp), ("nnls", by_nnls)):
                theirs, took = solve(*problem)
                seconds[name] += took
                difference = max(difference, float(np.abs(theirs - odds).max()))

    each = {name: total / rounds / len(rows) * 1e6 for name, total in seconds.items()}
    peer = min("daqp", "nnls", key=each.__getitem__)
    print(
        f"| The {rounds * evs:,} QPs of a negotiation of {evs:,} EVs, batched "
        f"| At least 3 times as fast as the faster peer, to 1e-9 "
        f"| {each[peer] / each['batched']:.1f} times: {each['batched']:.0f} µs each, against "
        f"{each['daqp']:.0f} for daqp and {each['nnls']:.0f} for nnls; "
        f"largest difference {difference:.0e} |"
    )
    print(
        f"| One QP at a time | Within 2 times that peer "
        f"| {each['single'] / each[peer]:.1f} times: {each['single']:.0f} µs each |"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
