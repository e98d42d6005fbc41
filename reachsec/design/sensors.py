"""The cheapest sensors to protect.

Protecting more never hurts. So a set that is not enough rules out all of its subsets: the answer
must hold a sensor from outside it. The search tries the cheapest set that meets every such
demand so far. If that is not enough, it is grown as far as it stays so, which makes a new demand.
"""

import contextlib
import functools
import heapq
import itertools
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Generic, NamedTuple

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Array, Labels
from reachsec.base.workers import Progress, spread
from reachsec.design.gain.results import Analysis
from reachsec.errors import InfeasibleError, SolverError
from reachsec.threats.limits import Limit
from reachsec.threats.safety import NOT_PROVEN, SAFE, UNSAFE, SafetyReport, first_failure
from reachsec.threats.study import Study

Sensors = frozenset[int]
# Sets that are analysed side by side while one is grown.
GROUPS = 4


class Choice(NamedTuple):
    """The sensors, whether every cheaper set was shown unsafe, and how many sets were analysed."""

    sensors: list[int]
    is_proved: bool
    analysed: int


def protecting(study: Study, sensors: Sensors | Sequence[int]) -> Study:
    """The study with some more sensors protected."""
    attacked = study.threat.attacked
    return study.under(attacked=attacked & ~np.isin(np.arange(len(attacked)), list(sensors)))


def cheapest_sensors(
    study: Study, limits: Sequence[Limit], costs: Array, executor: Executor | None
) -> Choice:
    """Search among the attacked sensors."""
    everything = frozenset(np.flatnonzero(study.threat.attacked & (costs < np.inf)).tolist())
    with Progress(None, "choosing sensors", "set") as progress:
        search = _Subsets(study, limits, executor, progress)
        if not search.are_enough([everything])[0]:
            raise InfeasibleError(_cause(protecting(study, everything), limits))
        demands: list[Sensors] = []
        while not search.are_enough([chosen := _cheapest(demands, costs)])[0]:
            demands.append(
                everything
                - search.grown(chosen, sorted(everything - chosen, key=lambda i: costs[i]))
            )
    shown = [
        everything - sensors for sensors, verdict in search.verdicts.items() if verdict == UNSAFE
    ]
    is_proved = _total(chosen, costs) <= _total(_cheapest(shown, costs), costs)
    return Choice(sorted(chosen), is_proved, len(search.verdicts))


class _Subsets:
    """Analyses sets of sensors, but for those whose answer follows from earlier ones."""

    def __init__(
        self, study: Study, limits: Sequence[Limit], executor: Executor | None, progress: Progress
    ) -> None:
        self._job = functools.partial(_verdict, study, limits)
        self._executor, self._progress = executor, progress
        self.verdicts: dict[Sensors, str] = {}

    def _known(self, sensors: Sensors) -> bool | None:
        for other, verdict in reversed(self.verdicts.items()):
            if other <= sensors if verdict == SAFE else sensors <= other:
                return verdict == SAFE
        return None

    def are_enough(self, sets: list[Sensors]) -> list[bool]:
        """Whether protecting each set makes every limit safe."""
        known = {sensors: self._known(sensors) for sensors in sets}
        new = [sensors for sensors, answer in known.items() if answer is None]
        with contextlib.closing(spread(self._job, new, self._executor)) as verdicts:
            for sensors, verdict in zip(new, verdicts, strict=True):
                self.verdicts[sensors], known[sensors] = verdict, verdict == SAFE
                self._progress.advance()
        return [bool(known[sensors]) for sensors in sets]

    def grown(self, sensors: Sensors, rest: list[int]) -> Sensors:
        """A set that is still not enough, and to which none of the rest can be added."""
        groups = [rest[: len(rest) // 2], rest[len(rest) // 2 :]]
        while groups := [group for group in groups if group]:
            tried, later, joined = groups[:GROUPS], [], False
            for group, enough in zip(
                tried, self.are_enough([sensors.union(x) for x in tried]), strict=True
            ):
                if enough:
                    later += [group[: len(group) // 2], group[len(group) // 2 :]] * (len(group) > 1)
                elif joined:
                    later.append(group)
                else:
                    sensors, joined = sensors.union(group), True
            groups = later + groups[GROUPS:]
        return sensors


def _verdict(study: Study, limits: Sequence[Limit], sensors: Sensors) -> str:
    try:
        return first_failure(protecting(study, sensors), limits)
    except SolverError:
        return NOT_PROVEN


def _total(sensors: Iterable[int], costs: Array) -> Fraction:
    """The exact cost, in which a large one does not hide a small one."""
    return sum((Fraction(costs[i]) for i in sensors), Fraction())


def _cheapest(demands: list[Sensors], costs: Array) -> Sensors:
    """The cheapest set with a sensor from each demand, by best-first branch and bound.

    Of those that cost the same, it is one with the fewest sensors.
    """
    order = itertools.count()
    queue = [(Fraction(), 0, next(order), Sensors(), demands)]
    while True:
        *_, chosen, unmet = heapq.heappop(queue)
        if not unmet:
            return chosen
        branches = sorted(unmet[np.argmin([len(one) for one in unmet])], key=lambda i: costs[i])
        for index, sensor in enumerate(branches):
            left = [one.difference(branches[:index]) for one in unmet if sensor not in one]
            if all(left):
                needed, taken = [*chosen, sensor], set[int]()
                for demand in sorted(left, key=len):  # demands that share no sensor each need one
                    if taken.isdisjoint(demand):
                        needed.append(min(demand, key=lambda i: costs[i]))
                        taken |= demand
                key = _total(needed, costs), len(needed), -next(order)
                heapq.heappush(queue, (*key, chosen | {sensor}, left))


def _cause(protected: Study, limits: Sequence[Limit]) -> str:
    report = SafetyReport(protected, limits)
    worst = int(np.argmin(report.margins))
    cause = "the noise alone is the cause; widen the limit or accept more risk"
    if protected.threat.attacked.any():
        return (
            f"no choice of sensors is safe: with all that have a finite cost protected, "
            f"{report.labels[worst]} still has the reach {report.reaches[worst]:.6g}"
        )
    actuators = protected.threat.actuators
    if actuators.any() and SafetyReport(protected.under(actuators=0 * actuators), limits):
        cause = "an attacked actuator is the cause; protect it, or add a sensor that exposes it"
    return (
        f"no choice of sensors is safe: with all of them protected, {report.labels[worst]} still "
        f"has the reach {report.reaches[worst]:.6g}, so {cause}"
    )


# The sensors that were chosen for protection.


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
