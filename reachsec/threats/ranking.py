"""The ranking of the attacked sensors, by how much protecting each one would gain.

The reachable set is bounded by an ellipsoid: once as things are, and once for each attacked sensor
with that sensor taken from the attacker. Ellipsoids are compared by their *mean radius*, which is
the geometric mean of their semi-axes. The meter of a disturbance counts as a sensor.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Array, Labels
from reachsec.base.workers import job_results
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.models.attacked_sensors import reading_labels
from reachsec.plotting import charts
from reachsec.sets.ellipsoids.ellipsoid import size_of
from reachsec.threats.guarantees import note_on_model
from reachsec.threats.reachable_sets import outer_bound
from reachsec.threats.study import Study


@dataclass(eq=False, repr=False)
class SensorRanking(Table):
    """The result of `HiddenAttackAnalysis.rank_sensors`, best sensor first.

    It compares outer bounds: the default ellipsoids, with and without each sensor protected.

    Attributes
    ----------
    sensors : tuple of str
        The labels of the attacked sensors and meters.
    mean_radii : ndarray
        The mean radius with that one sensor protected; inf if the set is unbounded.
    baseline : float
        The mean radius as things are.
    reductions : ndarray
        The share of the baseline that protecting each sensor removes.
    """

    sensors: Labels
    mean_radii: Array
    baseline: float
    reductions: Array
    _note_on_model: str = ""

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw the mean radius that is left with each sensor protected.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        x_label = "mean radius of the bound"
        y_label = "protected sensor"
        return charts.ranking(self.sensors, self.mean_radii, self.baseline, x_label, y_label, ax)

    def _title(self) -> str:
        return f"Protecting one sensor, from a mean radius of {self.baseline:.6g}"

    def _note(self) -> str:
        return self._note_on_model

    def _columns(self) -> dict[str, Any]:
        return {
            "sensor": self.sensors,
            "mean_radius": self.mean_radii,
            "reduction": self.reductions,
        }


def rank_sensors(study: Study, executor: Executor | None) -> SensorRanking:
    """Return the attacked sensors in order of the bound that is left when each is protected.

    The bounds are independent of each other, so they are computed on the executor if there is one.
    """
    attacked_sensors = np.flatnonzero(study.threat.attacked_readings)
    if not attacked_sensors.size:
        raise ModelError("attacked_sensors is empty, so there is no sensor left to protect")

    baseline = _mean_radius(study)
    threats = [study.threat.protecting([sensor]) for sensor in attacked_sensors.tolist()]
    studies = [Study(threat, study.question) for threat in threats]
    radii = np.array(job_results(_mean_radius, studies, executor, "ranking sensors"))
    with np.errstate(all="ignore"):
        # Equal radii are no reduction, even if both are 0 or both are infinite.
        reductions = np.where(radii == baseline, 0.0, 1 - radii / baseline)

    order = np.argsort(radii, kind="stable")
    all_labels = reading_labels(study.threat.model)
    labels = tuple(all_labels[sensor] for sensor in attacked_sensors[order])
    note = note_on_model(study.threat)
    return SensorRanking(labels, radii[order], baseline, reductions[order], note)


def _mean_radius(study: Study) -> float:
    """Return the mean radius of the default ellipsoid, or inf if the set is unbounded.

    The mean is taken over the coordinates that move, so that a flat bound still ranks.
    """
    try:
        rank, log_determinant = size_of(outer_bound(study))
    except UnboundedSetError:
        return np.inf
    if rank == 0:
        return 0.0
    return float(np.exp(log_determinant / (2 * rank)))
