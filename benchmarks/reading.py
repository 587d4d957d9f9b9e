"""Time and memory to read half a year of one-minute readings, and ten times that. Linux only.

python -m benchmarks.reading [DAYS]
"""

import json
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

from valleyfill.inputs import TimeOptions, read_series

FACTOR = 10


def write(path: Path, rows: int) -> None:
    """A synthetic load, as a meter's logger writes it."""
    start, minute = datetime(2020, 1, 1, tzinfo=UTC), timedelta(minutes=1)
    with path.open("w") as file:
        file.write("time,power (W)\n")
        file.writelines(
            f"{start + row * minute:%Y-%m-%d %H:%M},{200 + row * 7919 % 40_000 / 10}\n"
            for row in range(rows)
        )


def read(path: Path) -> dict[str, float]:
    """In a process of its own, so that the peak is this file's. The imports are not counted."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began_s = time.process_time()
    rows = len(read_series(path, "base", TimeOptions()).series.values)
    cpu_s = time.process_time() - began_s
    added_kib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return {"rows": rows, "cpu_s": round(cpu_s, 2), "added_mib": round(added_kib / 1024, 1)}


def main(days: int = 183) -> None:
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (1440 * days, FACTOR * 1440 * days):
            write(path := Path(folder) / "load.csv", rows)
            with ProcessPoolExecutor(1) as pool:
                runs.append(pool.submit(read, path).result())
    small, large = runs
    ratios = {key: round(large[key] / small[key], 1) for key in small if small[key]}
    print(json.dumps({"small": small, "large": large, "ratios": ratios}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
