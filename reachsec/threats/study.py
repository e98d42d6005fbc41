"""A threat and a question, turned into driven systems once. Every answer starts here."""

import textwrap

import numpy as np

from reachsec.base.immutable import Memoised, cached
from reachsec.base.types import Array
from reachsec.detectors import quiet
from reachsec.errors import UnboundedSetError
from reachsec.models.loop import ClosedLoop
from reachsec.sets.bounds import Bounds
from reachsec.sets.ellipsoid import EllipsoidalBound
from reachsec.sets.reachable import ReachableSet
from reachsec.sets.system import DrivenSystem
from reachsec.threats.dynamics import AttackedLoop, InputSets, open_loop_state
from reachsec.threats.levels import Levels, case_of, probable_set
from reachsec.threats.threat import Question, Threat

ATTACK_KINDS = ("zero_alarm", "moments")


class Study(Memoised):
    """The answers to one question about one threat. It trusts its arguments."""

    def __init__(self, threat: Threat, question: Question) -> None:
        self.threat, self.question = threat, question
        self.plant, self.labels = threat.plant, tuple(threat.plant.state_labels)

    def under(self, **changes: object) -> "Study":
        """The same question, with some parts of the threat replaced."""
        return Study(self.threat._with(**changes), self.question)

    @property
    def case(self) -> int:
        """The paper's case."""
        return case_of(self.question.tail, self.threat.detector.false_alarm_rate)

    @property
    def attack_level(self) -> float:
        """ζ̄: what one quiet sample allows, or in Case 2 Proposition 3's level if that is more."""
        markov = self.threat.second_moment / self.question.tail if self.case == 2 else 0.0
        return max(quiet.step_budget(self.threat.detector), markov)

    @cached
    def step_sets(self) -> InputSets:
        """The p-probable sets without the detector's memory, which Case 2 must forget."""
        plant, noise = self.plant, (self.threat.noise_set, self.question.tail)
        return InputSets(
            quiet.unfiltered(plant.noutputs, {1: self.attack_level}, self.case == 2),
            probable_set(plant.process_noise, *noise),
            probable_set(plant.sensor_noise, *noise),
        )

    @property
    def sets(self) -> InputSets:
        """The p-probable sets."""
        if self.case == 2:
            return self.step_sets
        return self.step_sets._replace(attack=self.threat.quiet_set)

    @property
    def levels(self) -> Levels:
        """The sizes of the p-probable sets."""
        sizes = (one.budgets[1] for one in self.step_sets)
        return Levels(1 - self.question.tail, self.case, *sizes)

    @property
    def sensor_sets(self) -> list[Array]:
        """The attacked sensors, and also all sensors, since that bound holds for any subset."""
        attacked = self.threat.attacked
        return [attacked] + [np.ones_like(attacked)] * (not attacked.all())

    def attacked_loop(self, sets: InputSets, attacked: Array) -> AttackedLoop:
        """The dynamics of the error, or of the state, with some sensors attacked."""
        detector = self.threat.detector
        law = self.threat.law if self.question.of == "state" else None
        loop = ClosedLoop(self.plant, detector.observer.gain, law)
        return AttackedLoop(loop, detector.whitening.root, attacked, sets)

    def systems(self, sets: InputSets) -> list[DrivenSystem]:
        """Stable systems, the reachable set of each of which holds the true one."""
        of = self.question.of
        if of == "state" and not self.threat.law.is_closed:
            systems = [open_loop_state(self.plant, sets.process)]
            cause, remedy = "F has", "pass a stabilising controller"
        else:
            systems = [self.attacked_loop(sets, mask).system for mask in self.sensor_sets]
            cause = "F has" if self.threat.attacked.all() else "the attacked dynamics have"
            remedy = "protect sensors that see this mode, with attacked_sensors"
        stable = [system for system in systems if not system.instability]
        if not stable:
            raise UnboundedSetError(
                f"the {of} has no finite bound: {cause} {systems[0].instability}; {remedy}"
            )
        return stable

    def bounds(self, method: str) -> Bounds:
        """The maker of ellipsoids. The paper's theorem knows only one step's level."""
        sets = self.step_sets if method == "paper" else self.sets
        systems = self.systems(sets)
        if sets.attack.filter[0].size:  # the exact set is smaller, but its ellipsoid may not be
            systems += self.systems(self.step_sets)
        return Bounds(systems, self.labels, self.guarantee)

    def ellipsoid(
        self, method: str = "lmi", solver: str | None = None, b: float | None = None
    ) -> EllipsoidalBound:
        """An outer ellipsoid."""
        key = "ellipsoid", method, solver, b
        return self._once(key, lambda: self.bounds(method).ellipsoid(method, solver, b))

    @cached
    def support_systems(self) -> list[DrivenSystem]:
        """The systems behind the support function, kept since every direction needs them."""
        return self.systems(self.sets)

    @cached
    def reachable_set(self) -> ReachableSet:
        """The reachable set, or the tightest outer bound on it."""
        exact = self.sets.attack.exact and bool(self.threat.attacked.all())
        return ReachableSet(self.support_systems, self.labels, exact, self.guarantee)

    def confidence_region(self, attack: str) -> EllipsoidalBound:
        """An ellipsoid that holds the signal with probability p at each time."""
        return self._once(attack, lambda: self._confidence_region(attack))

    def _confidence_region(self, attack: str) -> EllipsoidalBound:
        plant, threat, (of, tail) = self.plant, self.threat, self.question
        noise = [
            probable_set(covariance, "covariance", tail)
            for covariance in (plant.process_noise, plant.sensor_noise)
        ]
        in_the_mean = attack == "moments"
        if in_the_mean:
            premise = f"keeps the mean of |ζ|² at most {threat.second_moment:.6g} at every step."
            attack_set = quiet.unfiltered(plant.noutputs, {1: threat.second_moment}, False)
        else:
            premise, attack_set = "raises no alarm.", threat.quiet_set
            if not threat.attacked.all():
                premise += " A run in which the protected sensors have alarmed is no miss."
        guarantee = textwrap.fill(
            f"Holds the {of} with probability at least {1 - tail:.10g} at any one time, from "
            f"rest, under Gaussian noise and any attack that {premise}",
            88,
        )
        systems = self.systems(InputSets(attack_set, *noise))
        return Bounds(systems, self.labels, guarantee).with_gaussian(tail, in_the_mean)

    @property
    def guarantee(self) -> str:
        """What a bound promises."""
        (of, tail), premise = self.question, "no alarm is raised"
        if self.case == 2:
            premise = f"|ζ|² stays at most {self.attack_level:.6g}"
        return textwrap.fill(
            f"Holds the {of} at all times, from rest, while {premise} and the noise stays in its "
            f"set. p = {1 - tail:.10g} is the chance that an input lies in its set at one step, "
            f"not that the {of} lies in this one: for that, see confidence_region.",
            88,
        )
