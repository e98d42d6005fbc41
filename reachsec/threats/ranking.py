"""What protecting each sensor would gain."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Array, Labels
from reachsec.base.workers import collect
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.plotting import charts
from reachsec.sets.ellipsoids.ellipsoid import size
from reachsec.threats.reachable_sets import outer_bound
from reachsec.threats.study import Study


@dataclass(eq=False, repr=False)
class SensorRanking(Table):
    """The result of `HiddenAttackAnalysis.rank_sensors`, best sensor first.

    It compares outer bounds: the default ellipsoids, with and without each sensor protected.

    Attributes
    ----------
    sensors : tuple of str
        The labels of the attacked sensors.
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

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw the mean radius that is left with each sensor protected.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        names = "mean radius of the bound", "protected sensor"
        return charts.ranking(self.sensors, self.mean_radii, self.baseline, *names, ax)

    def _title(self) -> str:
        return f"Protecting one sensor, from a mean radius of {self.baseline:.6g}"

    def _columns(self) -> dict[str, Any]:
        return {
            "sensor": self.sensors,
            "mean_radius": self.mean_radii,
            "reduction": self.reductions,
        }


def rank_sensors(study: Study, executor: Executor | None) -> SensorRanking:
    """Bound the set once for each attacked sensor, with that sensor protected."""
    threat = study.threat
    sensors = np.flatnonzero(threat.attacked)
    if not sensors.size:
        raise ModelError("attacked_sensors is empty, so there is no sensor left to protect")
    baseline = _radius(study)
    others = [threat.attacked & (np.arange(len(threat.attacked)) != i) for i in sensors]
    studies = [study.under(attacked=mask) for mask in others]
    radii = np.array(collect(_radius, studies, executor, "ranking sensors"))
    order = np.argsort(radii, kind="stable")
    with np.errstate(all="ignore"):
        reductions = np.where(radii == baseline, 0.0, 1 - radii / baseline)
    labels = tuple(threat.plant.output_labels[i] for i in sensors[order])
    return SensorRanking(labels, radii[order], baseline, reductions[order])


def _radius(study: Study) -> float:
    """The mean radius over the coordinates that move, so that a flat bound still ranks."""
    try:
        rank, log_det = size(outer_bound(study))
    except UnboundedSetError:
        return np.inf
    return float(np.exp(log_det / (2 * rank))) if rank else 0.0
