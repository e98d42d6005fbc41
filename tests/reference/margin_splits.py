"""Whether the margin of `fit_disturbances` holds on rows of a real log that it has not seen.

Half of a log gives the model, the next quarter sizes the margin, and the last quarter tests it.
Each log is split from both ends.
"""

import warnings
from typing import NamedTuple

import control as ct
import numpy as np
import pandas as pd

import reachsec as rs
from tests.reference import plants

RISK = 1e-6
# The inputs and the outputs of each log.
SIGNALS = {
    "gas_furnace": (["gas"], ["CO2"]),
    "industrial_dryer": (["fuel", "fan", "feed"], ["dry_bulb", "wet_bulb", "moisture"]),
    "glass_furnace": (["heat1", "cool", "heat2"], [f"T{number}" for number in range(1, 7)]),
    "lamp": (["volts"], ["temperature"]),
    "prbs": (["Q1", "Q2"], ["T1", "T2"]),
    "offset_free": (["Q1", "Q2"], ["T1", "T2"]),
}


class Split(NamedTuple):
    """For each output, the designed alarm's margin and the largest miss on the tested rows."""

    name: str
    margins: np.ndarray
    misses: np.ndarray

    @property
    def holds(self):
        return bool((self.misses <= self.margins).all())

    @property
    def ratio(self):
        """The margin over the largest miss, for the output on which that is least."""
        return float((self.margins / self.misses).min())


def alarm_margins(plant):
    """Return how far below a limit on each output the designed alarm's level lies."""
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    analysis = rs.HiddenAttackAnalysis(detector, controller=rs.Controller.unknown())
    margins = []
    for index, label in enumerate(plant.output_labels):
        # The level is found to within a share of the room, so the room must not be vast.
        room = 100 * np.sqrt(plant.sensor_noise[index, index])
        design = None
        while design is None:
            limit = plant.operating_point[label] + room
            try:
                design = analysis.design_alarm({label: (None, limit)}, risk=RISK)
            except rs.InfeasibleError:
                room *= 10
        margins.append(limit - design.alarm.limits[label][1])
    return np.array(margins)


def copy_misses(plant, log, start_rows=50):
    """Return a log's readings less a copy's outputs, as (rows, outputs), by python-control.

    The copy runs from the first row to the last, and is never corrected. Its start is fitted to the
    first rows, with a slight pull towards the operating point.
    """
    deviations = log - pd.Series(plant.operating_point)
    inputs = deviations.reindex(columns=plant.input_labels).fillna(0).to_numpy().T
    readings = deviations[plant.output_labels].to_numpy()
    sys = ct.ss(plant.F, plant.G, plant.C, plant.D, True)

    def misses_from(start):
        return readings - np.asarray(ct.forced_response(sys, U=inputs, X0=start).y).T

    from_rest = misses_from(0)

    units = np.sqrt(plant.sensor_noise.diagonal())
    powers = [np.linalg.matrix_power(plant.F, k) for k in range(start_rows)]
    free = np.vstack([plant.C / units[:, None] @ power for power in powers])
    lengths = np.linalg.norm(free, axis=0)
    targets = (from_rest[:start_rows] / units).ravel()
    start = np.linalg.lstsq(free / lengths, targets, rcond=1e-2)[0] / lengths
    return misses_from(start)


def quarters(row_count, is_from_end):
    """Return the rows that fit the model, that size the margin and that test it."""
    half = row_count // 2
    if is_from_end:
        return slice(half, None), slice(half // 2, half), slice(half // 2)
    return slice(half), slice(half, half + half // 2), slice(half + half // 2, None)


def split_of(name, is_from_end, **options):
    """Return one `Split` of a real log. The options are those of `fit_disturbances`."""
    inputs, outputs = SIGNALS[name]
    log = pd.read_csv(plants.LOGS / f"{name}.csv", index_col="t")[inputs + outputs]
    fitted, sized, tested = quarters(len(log), is_from_end)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        plant = rs.Plant.identify(log.iloc[fitted], inputs, outputs)
        margins = alarm_margins(plant.fit_disturbances(log.iloc[sized], **options))
    misses = abs(copy_misses(plant, log)[tested]).max(axis=0)
    return Split(f"{name}, from its {'end' if is_from_end else 'start'}", margins, misses)


def all_splits(**options):
    """Return the twelve splits."""
    return [split_of(name, end, **options) for name in SIGNALS for end in (False, True)]
