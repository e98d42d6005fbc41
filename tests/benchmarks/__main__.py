import os
import platform
import sys
import warnings

import numpy as np
import scipy

from tests.benchmarks import (
    bounds,
    dead_time,
    design,
    identification,
    logs,
    real_plants,
    regressions,
    service,
    simulation,
    tuning,
    verdicts,
)
from tests.reference import plants

TABLES = {
    "safety": verdicts.safety,
    "envelope": verdicts.envelopes,
    "tight": verdicts.tight,
    "tight_memory": verdicts.tight_memory,
    "disturbances": service.disturbances,
    "dead_time": dead_time.verdicts,
    "tuning": logs.tuning,
    "disturbed_tuning": tuning.disturbances,
    "monitor": logs.monitoring,
    "gaps": logs.gaps,
    "identify": identification.beside_nfoursid,
    "long_logs": identification.long_logs,
    "identified_gains": identification.accuracy,
    "identified_reaches": identification.reaches,
    "margins": identification.margins,
    "regressions": regressions.calls,
    "design_regressions": regressions.designs,
    "ranges": real_plants.ranges,
    "range_gaps": real_plants.gaps,
    "true_plants": real_plants.true_plants,
    "alarms": real_plants.alarms,
    "alarm_designs": real_plants.alarm_designs,
    "small_loops": real_plants.small_loops,
    "bounds": bounds.large_plants,
    "state": bounds.state_bounds,
    "scaling": bounds.scaling,
    "memory": bounds.memory,
    "sdp": design.against_the_sdp,
    "redesign": design.redesigns,
    "large_redesign": design.large_redesigns,
    "largest_redesign": design.largest_redesigns,
    "simulation": simulation.simulation,
}


def main(names):
    unknown = set(names) - set(TABLES)
    if unknown:
        sys.exit(f"unknown tables {sorted(unknown)}; choose from {list(TABLES)}")
    warnings.filterwarnings("ignore", "gamma=.*admits L = 0|without any attack")
    source = "published" if plants.PUBLISHED.is_dir() else "generated"
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, ", end="")
    print(f"NumPy {np.__version__}, SciPy {scipy.__version__}, {source} plants")
    for name in names or TABLES:
        print(f"\n## {name}\n")
        for index, row in enumerate(TABLES[name]()):
            print("| " + " | ".join(map(str, row)) + " |", flush=True)
            if not index:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main(sys.argv[1:])
