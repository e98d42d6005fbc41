import functools

import reachsec as rs
from tests.benchmarks.common import seconds
from tests.reference.steady_loads import loaded_observer

SENSORS = 3
COUNTS = 1, 10, 30, 100
KINDS = {
    "chi_squared": rs.ChiSquaredDetector,
    "windowed": functools.partial(rs.WindowedChiSquaredDetector, window=10),
    "cusum": functools.partial(rs.CusumDetector, bias=2 * SENSORS),
    "mewma": functools.partial(rs.MewmaDetector, smoothing=0.2),
    "sensor_cusum": functools.partial(rs.SensorCusumDetector, bias=2),
}


def tuning_time(kind, count):
    """Tuning to 1e-2 on a coloured residual, whose worst offset is near one standard deviation."""
    observer = loaded_observer(0, SENSORS, count, size=count**-0.5, is_white=False)
    repeats = 3 if kind in ("chi_squared", "windowed") else 1
    spent, _ = seconds(lambda: KINDS[kind](observer, 1e-2).threshold, repeats)
    return spent


def disturbances():
    yield "detector", "1 disturbance", *(f"{count} / that" for count in COUNTS[1:])
    for kind in KINDS:
        unit, *others = (tuning_time(kind, count) for count in COUNTS)
        yield kind, f"{unit:.2g} s", *(f"{spent / unit:.1f}" for spent in others)
