"""The sensors that were chosen for protection."""

from dataclasses import dataclass
from typing import Any, Generic

from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Labels
from reachsec.design.gain_design import Analysis
from reachsec.threats.safety import SafetyReport


@dataclass(eq=False, repr=False)
class SensorChoice(Table, Generic[Analysis]):
    """The result of `HiddenAttackAnalysis.choose_sensors`.

    Attributes
    ----------
    sensors : tuple of str
        The sensors to protect, which are none if the limits are safe already.
    costs : tuple of float
        The cost of each.
    proved_cheapest : bool
        Whether an attack was found for every cheaper choice. If not, one of those is merely
        not proven safe.
    analysed : int
        The number of sets of sensors that were analysed.
    analysis : HiddenAttackAnalysis
        The analysis with these sensors protected.
    report : SafetyReport
        Its verdict on the limits.
    """

    sensors: Labels
    costs: tuple[float, ...]
    proved_cheapest: bool
    analysed: int
    analysis: Analysis
    report: SafetyReport

    @property
    def cost(self) -> float:
        """The total cost."""
        return float(sum(self.costs))

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw the reach against each limit, with these sensors protected.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        return self.report.plot(ax)

    def _title(self) -> str:
        if not self.sensors:
            return "Safe as it is: no sensor needs protection"
        proof = "proved cheapest" if self.proved_cheapest else "not proved cheapest"
        return f"Safe with these sensors protected, at a cost of {self.cost:g} ({proof})"

    def _columns(self) -> dict[str, Any]:
        return {"sensor": self.sensors, "cost": self.costs}
