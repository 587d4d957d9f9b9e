"""Run many seeds of the fault simulation: python -m tests.simulation [COUNT [FIRST]]"""

import logging
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor

from valleyfill.processes import process


def fault_of(seed):
    from tests.simulation import parts, rules
    from tests.simulation.metered import MeteredWorld
    from tests.simulation.world import World

    logging.disable()
    throttling, networked = seed % 2 == 0, seed % 5 < 2
    try:
        if seed % 20 == 19:
            MeteredWorld(seed).run()
        else:
            World(seed, parts, rules, throttling=throttling, networked=networked).run()
    except Exception:
        return f"seed {seed}, {throttling=}, {networked=}: {traceback.format_exc(-1)}"
    return None


if __name__ == "__main__":
    process.prepare()
    count, first = map(int, [*sys.argv[1:], *["10000", "0"][len(sys.argv) - 1 :]])
    with ProcessPoolExecutor(process.cores()) as pool:
        faults = list(filter(None, pool.map(fault_of, range(first, first + count), chunksize=20)))
    print(*faults[:10], f"{count - len(faults)} passed, {len(faults)} failed", sep="\n")
    sys.exit(bool(faults))
