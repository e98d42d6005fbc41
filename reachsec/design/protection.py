"""The cheapest sensors to protect.

Protecting more never hurts. So a set that is not enough rules out all of its subsets: the answer
must hold a sensor from outside it. The search tries the cheapest set that meets every such
demand so far. If that is not enough, it is grown as far as it stays so, which makes a new demand.
"""

import contextlib
import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import scipy.optimize

from reachsec.base.types import Array
from reachsec.base.workers import Progress, spread
from reachsec.errors import InfeasibleError, SolverError, UnboundedSetError
from reachsec.threats.limits import Limit
from reachsec.threats.safety import NOT_PROVEN, SAFE, UNSAFE, SafetyReport, first_failure
from reachsec.threats.study import Study

Sensors = frozenset[int]
# Sets that are analysed side by side while one is grown.
GROUPS = 4
# Costs are scaled to this, and each sensor adds the second number, so that ties go to fewer.
COST_SCALE, TIE_BREAK = 1e6, 1e-3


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
    everything = frozenset(np.flatnonzero(study.threat.attacked).tolist())
    with Progress(1, "choosing sensors", "set") as progress:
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
    floor = costs[list(_cheapest(shown, costs))].sum()
    return Choice(
        sorted(chosen), bool(costs[list(chosen)].sum() <= floor * (1 + 1e-9)), len(search.verdicts)
    )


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
                self._progress.advance(total=len(self.verdicts) + GROUPS)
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
    except UnboundedSetError:
        return UNSAFE
    except SolverError:
        return NOT_PROVEN


def _cheapest(demands: list[Sensors], costs: Array) -> Sensors:
    """The cheapest set with a sensor from each demand."""
    if not demands:
        return frozenset()
    rows = np.array([np.isin(np.arange(len(costs)), list(demand)) for demand in demands])
    found = scipy.optimize.milp(
        costs * COST_SCALE / (costs.max() or 1.0) + TIE_BREAK,
        constraints=scipy.optimize.LinearConstraint(rows.astype(float), lb=1),
        integrality=np.ones(len(costs)),
        bounds=scipy.optimize.Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    if not found.success:
        raise SolverError(f"the cheapest set of sensors was not found: {found.message}")
    return frozenset(np.flatnonzero(found.x > 0.5).tolist())


def _cause(protected: Study, limits: Sequence[Limit]) -> str:
    report = SafetyReport(protected, limits)
    worst = int(np.argmin(report.margins))
    cause = "the noise alone is the cause; widen the limit or accept more risk"
    actuators = protected.threat.actuators
    if actuators.any() and SafetyReport(protected.under(actuators=0 * actuators), limits):
        cause = "an attacked actuator is the cause; protect it, or add a sensor that exposes it"
    return (
        f"no choice of sensors is safe: with all of them protected, {report.labels[worst]} still "
        f"has the reach {report.reaches[worst]:.6g}, so {cause}"
    )
