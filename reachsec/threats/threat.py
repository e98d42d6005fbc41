"""Who attacks what, and the sets that follow from it."""

import textwrap
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array, Labels
from reachsec.detectors import quiet
from reachsec.detectors.base import Detector
from reachsec.errors import UnboundedSetError
from reachsec.models.controller import Loop
from reachsec.models.plant import Plant
from reachsec.sets.bounds import Bounds
from reachsec.sets.ellipsoid import EllipsoidalBound
from reachsec.sets.reachable import ReachableSet
from reachsec.sets.system import DrivenSystem
from reachsec.threats.dynamics import AttackedLoop, InputSets, open_loop_state
from reachsec.threats.levels import Levels, as_miss, case_of, probable_set

T = TypeVar("T")

ATTACK_KINDS = ("zero_alarm", "moments")


@dataclass(eq=False, repr=False)
class Threat(Immutable):
    """A detector, the sensors under attack, and the assumptions on the attack and the noise.

    Its methods take ``miss``, which is 1 - p, and trust their arguments.
    """

    detector: Detector
    noise_set: str
    second_moment: float
    attacked: Array
    loop: Loop

    @property
    def plant(self) -> Plant:
        """The plant under attack."""
        return self.detector.observer.plant

    @property
    def labels(self) -> Labels:
        """The names of the states, which also name their errors."""
        return tuple(self.plant.state_labels)

    def miss(self, p: Any) -> float:
        """1 - p for a user's p, where None means 1 - false_alarm_rate."""
        return self.detector.false_alarm_rate if p is None else as_miss(p)

    @cached
    def _results(self) -> dict[Hashable, Any]:
        return {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A result that is computed on first use, and then kept."""
        if key not in self._results:
            self._results.setdefault(key, compute())
        return self._results[key]

    def case(self, miss: float) -> int:
        """The paper's case."""
        return case_of(miss, self.detector.false_alarm_rate)

    def attack_level(self, miss: float) -> float:
        """ζ̄: what one quiet sample allows, or in Case 2 Proposition 3's level if that is more."""
        markov = self.second_moment / miss if self.case(miss) == 2 else 0.0
        return max(quiet.step_budget(self.detector), markov)

    def input_sets(self, miss: float, per_step: bool = False) -> InputSets:
        """The p-probable sets. `per_step` forgets the detector's memory, as Case 2 must."""
        plant, case = self.plant, self.case(miss)
        if per_step or case == 2:
            attack = quiet.unfiltered(plant.noutputs, {1: self.attack_level(miss)}, case == 2)
        else:
            attack = self._quiet
        noise = self.once(
            ("noise", miss),
            lambda: [
                probable_set(covariance, self.noise_set, miss)
                for covariance in (plant.process_noise, plant.sensor_noise)
            ],
        )
        return InputSets(attack, *noise)

    @cached
    def _quiet(self) -> quiet.QuietSet:
        return quiet.quiet_set(self.detector)

    def levels(self, miss: float) -> Levels:
        """The sizes of the p-probable sets."""
        attack, process, sensor = self.input_sets(miss, per_step=True)
        sizes = attack.budgets[1], process.budgets[1], sensor.budgets[1]
        return Levels(1 - miss, self.case(miss), *sizes)

    @property
    def sensor_sets(self) -> list[Array]:
        """The attacked sensors, and also all sensors, since that bound holds for any subset."""
        return [self.attacked] + [np.ones_like(self.attacked)] * (not self.attacked.all())

    def attacked_loop(self, sets: InputSets, of: str, attacked: Array) -> AttackedLoop:
        """The dynamics of the error, or of the state, with some sensors attacked."""
        gain, root = self.detector.observer.gain, self.detector.whitening.root
        loop = self.loop if of == "state" else None
        return AttackedLoop(self.plant, gain, root, attacked, sets, loop)

    def systems(self, sets: InputSets, of: str) -> list[DrivenSystem]:
        """Stable systems, the reachable set of each of which holds the true one."""
        if of == "state" and not self.loop.is_closed:
            systems = [open_loop_state(self.plant, sets.process)]
            cause, remedy = "F has", "pass a stabilising controller"
        else:
            systems = [self.attacked_loop(sets, of, mask).system for mask in self.sensor_sets]
            cause = "F has" if self.attacked.all() else "the attacked dynamics have"
            remedy = "protect sensors that see this mode, with attacked_sensors"
        stable = [system for system in systems if not system.instability]
        if not stable:
            raise UnboundedSetError(
                f"the {of} has no finite bound: {cause} {systems[0].instability}; {remedy}"
            )
        return stable

    def bounds(self, miss: float, of: str, method: str) -> Bounds:
        """The maker of ellipsoids. The paper's theorem knows only one step's level."""
        sets = self.input_sets(miss, per_step=method == "paper")
        systems = self.systems(sets, of)
        if sets.attack.filter[0].size:  # the exact set is smaller, but its ellipsoid may not be
            systems += self.systems(self.input_sets(miss, per_step=True), of)
        return Bounds(systems, self.labels, self._guarantee(miss, of))

    def ellipsoid(
        self,
        miss: float,
        method: str = "lmi",
        of: str = "error",
        solver: str | None = None,
        b: float | None = None,
    ) -> EllipsoidalBound:
        """An outer ellipsoid."""
        return self.once(
            ("ellipsoid", miss, method, of, solver, b),
            lambda: self.bounds(miss, of, method).ellipsoid(method, solver, b),
        )

    def support_systems(self, miss: float, of: str) -> list[DrivenSystem]:
        """The systems behind the support function, kept since every direction needs them."""
        return self.once(("systems", miss, of), lambda: self.systems(self.input_sets(miss), of))

    def reachable_set(self, miss: float, of: str) -> ReachableSet:
        """The reachable set, or the tightest outer bound on it."""

        def build() -> ReachableSet:
            systems = self.support_systems(miss, of)
            exact = self.input_sets(miss).attack.exact and bool(self.attacked.all())
            return ReachableSet(systems, self.labels, exact, self._guarantee(miss, of))

        return self.once(("set", miss, of), build)

    def confidence_region(self, miss: float, attack: str, of: str) -> EllipsoidalBound:
        """An ellipsoid that holds the signal with probability 1 - miss at each time."""
        plant = self.plant
        noise = [
            probable_set(covariance, "covariance", miss)
            for covariance in (plant.process_noise, plant.sensor_noise)
        ]
        in_the_mean = attack == "moments"
        if in_the_mean:
            premise = f"keeps the mean of |ζ|² at most {self.second_moment:.6g} at every step."
            attack_set = quiet.unfiltered(plant.noutputs, {1: self.second_moment}, False)
        else:
            premise, attack_set = "raises no alarm.", self._quiet
            if not self.attacked.all():
                premise += " A run in which the protected sensors have alarmed is no miss."
        guarantee = textwrap.fill(
            f"Holds the {of} with probability at least {1 - miss:.10g} at any one time, from "
            f"rest, under Gaussian noise and any attack that {premise}",
            88,
        )
        systems = self.systems(InputSets(attack_set, *noise), of)
        return Bounds(systems, self.labels, guarantee).with_gaussian(miss, in_the_mean)

    def _guarantee(self, miss: float, of: str) -> str:
        premise = "no alarm is raised"
        if self.case(miss) == 2:
            premise = f"|ζ|² stays at most {self.attack_level(miss):.6g}"
        return textwrap.fill(
            f"Holds the {of} at all times, from rest, while {premise} and the noise stays in its "
            f"set. p = {1 - miss:.10g} is the chance that an input lies in its set at one step, "
            f"not that the {of} lies in this one: for that, see confidence_region.",
            88,
        )
