"""Equation (4) against two general solvers, on the QPs of one whole negotiation.

python -m benchmarks.qp [EVS]

Each solver is timed on the solve alone, with its arrays built beforehand. A problem holds only the
EV's feasible starts, except in a batch, where all are padded to one size.
"""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from valleyfill.processes import process

process.prepare()

import daqp  # noqa: E402
import numpy as np  # noqa: E402
from scipy.optimize import nnls  # noqa: E402

from valleyfill import example  # noqa: E402
from valleyfill_core import draws  # noqa: E402
from valleyfill_core.arrays import Floats, Ints  # noqa: E402
from valleyfill_core.cost import Quadratic  # noqa: E402
from valleyfill_core.ev import qp, qp_batch  # noqa: E402
from valleyfill_core.ev.block import Block  # noqa: E402
from valleyfill_core.ev.fleet import Fleet  # noqa: E402
from valleyfill_core.ev.step import Step  # noqa: E402
from valleyfill_core.shape import Shapes, Window, window  # noqa: E402
from valleyfill_core.signal import Signal  # noqa: E402
from valleyfill_core.transformer.book import Book  # noqa: E402
from valleyfill_core.transformer.guarded import Guarded  # noqa: E402

PASSES = 7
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


def for_daqp(profiles: Floats, x: Floats) -> Callable[[], Any]:
    size = profiles.shape[1]
    problem = (profiles.T @ profiles, profiles.T @ x, np.ones((1, size)), np.ones(size + 1))
    bounds = np.r_[np.zeros(size), 1], np.r_[np.zeros(size), 5].astype(np.int32)
    return partial(daqp.solve, *problem, *bounds, primal_tol=1e-13)


def for_nnls(profiles: Floats, x: Floats) -> Callable[[], Any]:
    """The nearest point of a hull, as a non-negative least-squares problem."""
    points = profiles + x[:, None]
    system = np.vstack([points / np.abs(points).max(), np.ones(profiles.shape[1])])
    return partial(nnls, system, np.r_[np.zeros(len(x)), 1], maxiter=10_000)


def race(solvers: dict[str, list[Callable[[], Any]]]) -> dict[str, tuple[list[Any], float]]:
    """Each solver's answers, and the CPU time of its fastest pass. They take turns."""
    results: dict[str, tuple[list[Any], float]] = dict.fromkeys(solvers, ([], np.inf))
    for _ in range(PASSES):
        for name, calls in solvers.items():
            began_s = time.process_time()
            answers = [call() for call in calls]
            results[name] = answers, min(results[name][1], time.process_time() - began_s)
    return results


def main(evs: int = 10_000) -> None:
    grid, base_kw, requests = example.street(evs * 5 // 3, evs)
    ids, windows = [r.ev_id for r in requests], [window(r, grid) for r in requests]
    fleet = Fleet(ids, windows, grid.slots)
    book = Book(Shapes([w.shape for w in windows]), base_kw * 1000, Quadratic())
    sample = range(0, evs, SAMPLE_EVERY)
    steps = [Step(windows[row], 0) for row in sample]
    ones = [Block([windows[row]], draws.keys([ids[row]])) for row in sample]

    seconds, difference, rounds = defaultdict[str, float](float), 0.0, 0
    for signal, accepted in rounds_with_qps(fleet, book):
        rounds += 1
        batches = [
            block.program(signal, np.arange(len(rows)), *block.prices(signal, accepted[rows]))
            for rows, block in fleet.blocks
        ]
        problems = [literal(windows[row], signal, accepted[row]) for row in sample]
        programs = [
            step.program(signal, *step.prices(signal, int(accepted[row])))
            for row, step in zip(sample, steps, strict=True)
        ]
        results = race(
            {
                "batched": [partial(qp_batch.solve, *batch) for batch in batches],
                "nnls": [for_nnls(*problem) for problem in problems],
                "single": [partial(qp.solve, *program) for program in programs],
                "daqp": [for_daqp(*problem) for problem in problems],
                "step": [partial(fleet.answer, signal, accepted, 1)],
                "alone": [
                    partial(step.answer, signal, int(accepted[row]), 1)
                    for row, step in zip(sample, steps, strict=True)
                ],
                "block of one": [
                    partial(block.answer, signal, accepted[row : row + 1], 1)
                    for row, block in zip(sample, ones, strict=True)
                ],
            }
        )
        for name, (_, took_s) in results.items():
            seconds[name] += took_s / (evs if name in ("batched", "step") else len(sample))

        batched = np.zeros((evs, grid.slots))
        for (rows, block), odds in zip(fleet.blocks, results["batched"][0], strict=True):
            batched[rows[:, None], block.starts] = odds
        for name in ("single", "daqp", "nnls"):
            for row, answer in zip(sample, results[name][0], strict=True):
                odds = answer if name == "single" else answer[0] / answer[0].sum()
                ours = batched[row, windows[row].first : windows[row].last + 1]
                difference = max(difference, float(np.abs(odds - ours).max()))

    each = {name: total / rounds * 1e6 for name, total in seconds.items()}
    peer = min("daqp", "nnls", key=each.__getitem__)
    print(
        f"| The {rounds * evs:,} QPs of a negotiation of {evs:,} EVs, batched "
        f"| {each[peer] / each['batched']:.1f} times as fast as the faster peer: "
        f"{each['batched']:.1f} µs each, against "
        f"{each['daqp']:.0f} for daqp and {each['nnls']:.0f} for nnls; "
        f"largest difference {difference:.0e}; the EV's whole step takes {each['step']:.1f} µs |"
    )
    print(
        f"| One QP at a time | {each['single'] / each[peer]:.1f} times that peer's time: "
        f"{each['single']:.0f} µs each |"
    )
    print(
        f"| A lone EV's step as an array of one | {each['block of one'] / each['alone']:.1f} times "
        f"the time of the plain step: {each['block of one']:.0f} against {each['alone']:.0f} µs |"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
