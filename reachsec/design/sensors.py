"""The choice of the cheapest sensors to protect, so that every limit is safe.

A set of sensors is *enough* if protecting it makes every limit safe. Protecting more never hurts,
so a set that is not enough rules out all of its subsets: the answer must have a sensor from outside
it. The sensors outside it are called a *requirement*. The search, which is the implicit hitting set
method, repeats two steps:

1. Find the cheapest set that has a sensor from every requirement so far. If it is enough, stop.
2. Otherwise add sensors to it for as long as it is still not enough. Those that are left over are
   a new requirement.

Each set that is analysed costs a safety verdict, so none is whose answer follows from earlier ones.

The meter of a disturbance counts as a sensor. A forged meter may show the truth, so protecting one
never hurts either.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.optimize
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Array, Labels
from reachsec.base.workers import Progress, run_jobs
from reachsec.design.causes import blame_for_reach
from reachsec.errors import InfeasibleError, SolverError
from reachsec.models.attacked_sensors import reading_labels
from reachsec.threats.limits import Limit
from reachsec.threats.safety import NOT_PROVEN, SAFE, UNSAFE, SafetyReport, first_failure
from reachsec.threats.study import Study

# This stands for `HiddenAttackAnalysis`, which is in a layer above and cannot be imported here.
Analysis = TypeVar("Analysis")

# A set of sensors, by their positions among the plant's `reading_labels`.
Sensors = frozenset[int]


@dataclass(eq=False, repr=False)
class SensorChoice(Table, Generic[Analysis]):
    """The result of `HiddenAttackAnalysis.choose_sensors`.

    Attributes
    ----------
    sensors : tuple of str
        The sensors and meters to protect, which are none if the limits are safe already.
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
            return f"Safe as it is: no sensor needs protection{self.report.caveat}"
        proof = "proved cheapest" if self.proved_cheapest else "not proved cheapest"
        return f"Safe with these sensors protected, at a cost of {self.cost:g} ({proof})"

    def _note(self) -> str:
        return self.report.note

    def _columns(self) -> dict[str, Any]:
        return {"sensor": self.sensors, "cost": self.costs}


def choose_sensors(
    study: Study,
    limits: Sequence[Limit],
    costs: Array,
    executor: Executor | None,
    analysis_of: Callable[[Study], Analysis],
) -> SensorChoice[Analysis]:
    """Return the cheapest of the attacked sensors whose protection makes every limit safe.

    `costs` has an entry for each sensor and meter, which is inf if it cannot be protected. Sets are
    analysed on the executor, if there is one. `analysis_of` makes the user's analysis from the
    study in which the chosen sensors are protected.
    """
    can_protect = study.threat.attacked_readings & (costs < np.inf)
    candidates = frozenset(np.flatnonzero(can_protect).tolist())
    with Progress(None, "choosing sensors", "set") as progress:
        tester = _SetTester(study, limits, executor, progress)
        if not tester.is_enough(candidates):
            raise _no_choice_is_safe(_protecting(study, candidates), limits)
        chosen = _cheapest_that_is_enough(tester, candidates, costs)

    indices = sorted(chosen)
    labels = reading_labels(study.threat.model)
    protected = _protecting(study, chosen)
    return SensorChoice(
        sensors=tuple(labels[index] for index in indices),
        costs=tuple(costs[indices].tolist()),
        proved_cheapest=_is_proved_cheapest(chosen, tester.verdicts, candidates, costs),
        analysed=len(tester.verdicts),
        analysis=analysis_of(protected),
        report=SafetyReport(protected, limits),
    )


def _protecting(study: Study, sensors: Sensors) -> Study:
    """Return the study with these sensors protected too."""
    return Study(study.threat.protecting(sensors), study.question)


def _no_choice_is_safe(protected: Study, limits: Sequence[Limit]) -> InfeasibleError:
    """Return the error that says why protecting all that can be protected is not enough."""
    report = SafetyReport(protected, limits)
    worst = int(np.argmin(report.margins))
    shortfall = f"{report.labels[worst]} still has the reach {report.reaches[worst]:.6g}"
    threat = protected.threat
    is_still_attacked = threat.attacked_readings.any()
    which = "all that have a finite cost" if is_still_attacked else "all of them"
    message = f"no choice of sensors is safe: with {which} protected, {shortfall}"
    if threat.law.is_unknown:
        return InfeasibleError(
            f"{message}, as an unknown controller may give any commands whatever the sensors show; "
            "hold them back with design_alarm or design_ranges"
        )

    rest = "the attack with the noise" if threat.attacked.any() else "the noise"
    cause = blame_for_reach(protected, limits, report, rest)
    if cause is not None:
        message += f": {cause}"
    elif not is_still_attacked:
        message += ", so the noise alone is the cause; widen the limit or accept more risk"
    return InfeasibleError(message)


# Whether a set of sensors is enough.


class _SetTester:
    """Tells whether sets of sensors are enough. `verdicts` records each set that it analysed."""

    def __init__(
        self, study: Study, limits: Sequence[Limit], executor: Executor | None, progress: Progress
    ) -> None:
        self._analyse = functools.partial(_verdict, study, limits)
        self._executor = executor
        self._progress = progress
        self.verdicts: dict[Sensors, str] = {}

    def is_enough(self, sensors: Sensors) -> bool:
        return self.are_enough([sensors])[0]

    def are_enough(self, sets: list[Sensors]) -> list[bool]:
        """Return whether each set is enough. Those that need an analysis get it side by side."""
        answers = {sensors: self._implied_answer(sensors) for sensors in sets}
        undecided = [sensors for sensors, answer in answers.items() if answer is None]
        with contextlib.closing(run_jobs(self._analyse, undecided, self._executor)) as verdicts:
            for sensors, verdict in zip(undecided, verdicts, strict=True):
                self.verdicts[sensors] = verdict
                answers[sensors] = verdict == SAFE
                self._progress.advance()
        return [bool(answers[sensors]) for sensors in sets]

    def _implied_answer(self, sensors: Sensors) -> bool | None:
        """Return whether a set is enough if an earlier verdict settles it, and otherwise None."""
        for analysed, verdict in reversed(self.verdicts.items()):
            if verdict == SAFE and analysed <= sensors:
                return True
            if verdict != SAFE and sensors <= analysed:
                return False
        return None


def _verdict(study: Study, limits: Sequence[Limit], sensors: Sensors) -> str:
    """Return "safe" if protecting the sensors is enough, or else the verdict on a failing limit."""
    try:
        return first_failure(_protecting(study, sensors), limits)
    except SolverError:
        return NOT_PROVEN


# The search over the sets.


def _cheapest_that_is_enough(tester: _SetTester, candidates: Sensors, costs: Array) -> Sensors:
    """Run the search of the module's docstring. All the candidates together must be enough."""
    requirements: list[Sensors] = []
    while True:
        chosen = _cheapest_hitting_set(requirements, costs)
        if tester.is_enough(chosen):
            return chosen
        # Adding the cheap sensors first leaves the dear ones as the requirement.
        unchosen = sorted(candidates - chosen, key=lambda sensor: costs[sensor])
        requirements.append(candidates - _largest_that_fails(tester, chosen, unchosen))


# This many sets are analysed side by side while a failing set is grown.
SETS_AT_ONCE = 4


def _largest_that_fails(tester: _SetTester, failing: Sensors, unchosen: list[int]) -> Sensors:
    """Grow a set that is not enough, until any further one of `unchosen` would make it enough.

    The sensors are tried in groups, and a group that would make the set enough is halved.
    """
    groups = _halves(unchosen)
    while groups:
        batch = groups[:SETS_AT_ONCE]
        answers = tester.are_enough([failing.union(group) for group in batch])
        to_try_again = []
        has_grown = False
        for group, is_enough in zip(batch, answers, strict=True):
            if is_enough:
                if len(group) > 1:
                    to_try_again += _halves(group)
            elif has_grown:
                # This answer was for the set before it grew.
                to_try_again.append(group)
            else:
                failing = failing.union(group)
                has_grown = True
        groups = to_try_again + groups[SETS_AT_ONCE:]
    return failing


def _halves(sensors: list[int]) -> list[list[int]]:
    """Return the two halves of a list, without any that is empty."""
    middle = len(sensors) // 2
    return [half for half in (sensors[:middle], sensors[middle:]) if half]


def _is_proved_cheapest(
    chosen: Sensors, verdicts: dict[Sensors, str], candidates: Sensors, costs: Array
) -> bool:
    """Return whether every cheaper set lies within one for which an attack was found."""
    # The search also ruled out sets that were merely not proven safe. Those do not count here.
    proved_requirements = [
        candidates - sensors for sensors, verdict in verdicts.items() if verdict == UNSAFE
    ]
    cheapest_possible = _cheapest_hitting_set(proved_requirements, costs)
    return _total(chosen, costs) <= _total(cheapest_possible, costs)


# The cheapest set that meets some requirements, which is a weighted hitting set problem.


def _total(sensors: Iterable[int], costs: Array) -> Fraction:
    """Return the exact sum of the sensors' costs, in which a large one cannot hide a small one."""
    return sum((Fraction(costs[sensor]) for sensor in sensors), Fraction())


def _cheapest_hitting_set(requirements: list[Sensors], costs: Array) -> Sensors:
    """Return the cheapest set with a sensor from each requirement.

    Of those that cost the same, it is one with the fewest sensors.
    """
    # A requirement of a single sensor leaves no choice. Often these are all, and no solver is run.
    forced = Sensors().union(*(sensors for sensors in requirements if len(sensors) == 1))
    unmet = [requirement for requirement in requirements if requirement.isdisjoint(forced)]
    if not unmet:
        return forced
    options = sorted(Sensors().union(*unmet))
    membership = np.array([np.isin(options, list(requirement)) for requirement in unmet])
    is_chosen = _lightest_cover(membership, _whole_weights(costs[options]))
    return forced.union(itertools.compress(options, is_chosen))


def _whole_weights(costs: Array) -> list[int]:
    """Return whole numbers whose sums order sets by their exact cost, and then by their size."""
    fractions = [Fraction(cost) for cost in costs]
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    whole_costs = [int(fraction * denominator) for fraction in fractions]
    common_factor = math.gcd(*whole_costs) or 1
    # Each sensor weighs 1 more, and all of these together weigh less than one unit of cost.
    unit_of_cost = len(costs) + 1
    return [cost // common_factor * unit_of_cost + 1 for cost in whole_costs]


# The solver sees weights of at most this many bits. It takes a variable within 1e-6 of a whole
# number as whole, and with such weights that moves a sum by far less than 1.
WEIGHT_BITS = 12


def _lightest_cover(membership: Array, weights: list[int]) -> list[int]:
    """Return the x of zeros and ones, with ``membership @ x >= 1``, whose weight is least.

    `membership` is (requirements, sensors). The solver works in floating point, where a large
    weight would hide a small one. So it is given the leading bits of the weights first:

        weights @ x = unit * (leading @ x) + remainders @ x.

    The lightest x may exceed the least value of ``leading @ x``, but only by as many units as it
    can save in the remainders. That *excess* becomes a new variable, whose weight is the unit. This
    leaves the same kind of problem with smaller weights, until the solver can take them whole.
    """
    sensor_count = len(weights)
    # The constraints are rows @ x >= floors and 0 <= x <= ceilings.
    rows = membership
    floors = [1] * len(membership)
    ceilings = [1] * sensor_count
    while True:
        unit = 2 ** max(max(weights).bit_length() - WEIGHT_BITS, 0)
        leading = [weight // unit for weight in weights]
        remainders = [weight % unit for weight in weights]
        x = _solve_integer_program(leading, rows, floors, ceilings)
        possible_saving = _dot(remainders, x)
        if possible_saving == 0:
            return x[:sensor_count]

        # The new row says that excess >= leading @ x - (the least value of leading @ x).
        rows = np.block([[rows, np.zeros((len(rows), 1))], [-np.array(leading), 1]])
        floors.append(-_dot(leading, x))
        largest_excess = possible_saving // unit
        ceilings.append(largest_excess)
        # An excess that is held at zero needs no weight, so the next unit can be far smaller.
        weights = [*remainders, unit if largest_excess > 0 else 0]


def _dot(weights: list[int], x: list[int]) -> int:
    """Return the dot product in Python's integers, which do not overflow as NumPy's do."""
    return sum(weight * entry for weight, entry in zip(weights, x, strict=True))


def _solve_integer_program(
    weights: list[int], rows: Array, floors: list[int], ceilings: list[int]
) -> list[int]:
    """Return the whole x of least weight with ``rows @ x >= floors`` and ``0 <= x <= ceilings``."""
    result = scipy.optimize.milp(
        weights,
        constraints=scipy.optimize.LinearConstraint(rows, lb=floors),
        bounds=scipy.optimize.Bounds(0, ceilings),
        integrality=1,
        # By default the solver stops within 0.01% of the least weight.
        options={"mip_rel_gap": 0},
    )
    if result.status != 0:
        raise SolverError(f"the search for the cheapest sensors failed: {result.message}")
    return [round(entry) for entry in result.x]
