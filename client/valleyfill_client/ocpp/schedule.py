"""A limit over time: a value from each time to the next. The first and the last have no end."""

import math
from collections.abc import Iterable
from itertools import pairwise

Schedule = tuple[tuple[float, float], ...]

DAY_S = 86_400


def constant(value: float) -> Schedule:
    return ((0, value),)


def tidied(steps: Iterable[tuple[float, float]]) -> Schedule:
    """Without steps that change nothing, or that a later one replaces."""
    kept: list[tuple[float, float]] = []
    for time_s, value in steps:
        while kept and time_s <= kept[-1][0]:
            kept.pop()
        if not kept or value != kept[-1][1]:
            kept.append((time_s, value))
    return tuple(kept)


def at(schedule: Schedule, time_s: float) -> float:
    return next((x for from_s, x in reversed(schedule) if from_s <= time_s), schedule[0][1])


def since(schedule: Schedule, time_s: float) -> Schedule:
    return tidied([(time_s, at(schedule, time_s)), *(s for s in schedule if s[0] > time_s)])


def peak(schedule: Schedule, from_s: float, until_s: float = math.inf) -> float:
    return max(x for time_s, x in since(schedule, from_s) if time_s <= max(from_s, until_s))


def lowest(*schedules: Schedule) -> Schedule:
    times_s = sorted({time_s for schedule in schedules for time_s, _ in schedule})
    return tidied((time_s, min(at(each, time_s) for each in schedules)) for time_s in times_s)


def in_seconds(schedule: Schedule) -> Schedule:
    """It rises late and falls early, so that it is never above the exact one."""
    return tidied(
        (math.ceil(time_s) if value > was else math.floor(time_s), value)
        for (_, was), (time_s, value) in pairwise(((0, math.inf), *schedule))
    )


def fitted(schedule: Schedule, most: int) -> Schedule:
    """Lowered to so many steps, each time where the least is lost. The present goes last."""
    while len(schedule) > most:
        ends_s = [*(time_s for time_s, _ in schedule[1:]), math.inf]
        losses = []
        for i, ((from_s, one), (until_s, other)) in enumerate(pairwise(schedule)):
            lowered_s = until_s - from_s if one > other else ends_s[i + 1] - until_s
            losses.append((i == 0 and one > other, abs(one - other) * lowered_s, i))
        *_, i = min(losses)
        merged = schedule[i][0], min(schedule[i][1], schedule[i + 1][1])
        schedule = tidied([*schedule[:i], merged, *schedule[i + 2 :]])
    return schedule


def alike(one: Schedule, other: Schedule, from_s: float) -> bool:
    """Whether they differ only by rounding, or by where in its last minute a charge ends."""
    one, other = since(one, from_s), since(other, from_s)
    if [value for _, value in one] != [value for _, value in other]:
        return False
    *earlier, (one_s, other_s) = ((a[0], b[0]) for a, b in zip(one, other, strict=True))
    ends_alike = not one[-1][1] and math.ceil(one_s / 60) == math.ceil(other_s / 60)
    return all(abs(a - b) <= 1 for a, b in earlier) and (ends_alike or abs(one_s - other_s) <= 1)


def parting_s(one: Schedule, other: Schedule, from_s: float) -> float:
    """When they first differ."""
    times_s = sorted({from_s, *(time_s for time_s, _ in (*one, *other) if time_s > from_s)})
    return next((t for t in times_s if at(one, t) != at(other, t)), math.inf)
