"""A threat and a question, turned into driven systems once. Every answer starts here."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy.special

from reachsec.base import alignment
from reachsec.base.immutable import Immutable, cached, once, replaced
from reachsec.base.types import Array
from reachsec.detectors import alarm_free
from reachsec.errors import ModelError, UnboundedSetError, warn
from reachsec.models.loop import Loop
from reachsec.models.signals import Row
from reachsec.models.true_plant import NO_ERROR, shares_states
from reachsec.numerics.modes import HIDDEN
from reachsec.sets.output_injection import stabilised
from reachsec.sets.support.reach import Reach
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from reachsec.threats import guarantees
from reachsec.threats.alarm_bounds import EstimateErrors
from reachsec.threats.attacked_loop import AttackedLoop, BoundedNoise, GaussianNoise, InputSets
from reachsec.threats.probability import Levels, case_of, probable_set
from reachsec.threats.saturation.bounds import Saturation, is_closed, most_of_inputs
from reachsec.threats.threat import Question, Threat

# A coupling this weak, beside the terms that give it, may be the rounding of typed digits.
TOO_CLOSE = 1e-6


class Study(Immutable):
    """The answers to one question about one threat. It trusts its arguments."""

    def __init__(self, threat: Threat, question: Question) -> None:
        self.threat, self.question, self.plant = threat, question, threat.plant
        if question.of == "error" and not all(
            shares_states(x, threat.model) for x in threat.true_plants
        ):
            raise ModelError(NO_ERROR)

    @property
    def variants(self) -> list["Study"]:
        """A study for each true plant. With several, only these have answers."""
        if len(self.threat.variants) == 1:
            return [self]
        return once(
            self, "variants", lambda: [Study(x, self.question) for x in self.threat.variants]
        )

    @property
    def linear(self) -> "Study":
        """The same question, of the model by itself."""
        if (threat := self.threat.linear) is self.threat:
            return self
        return once(self, "linear", lambda: Study(threat, self.question))

    def under(self, **changes: object) -> "Study":
        """The same question, with some parts of the threat replaced."""
        return Study(replaced(self.threat, **changes), self.question)

    @property
    def case(self) -> int:
        """The paper's case. A risk is about attacks that raise no alarm, which is Case 1."""
        if self.question.is_risk:
            return 1
        return case_of(self.question.tail, self.threat.detector.false_alarm_rate)

    @property
    def attack_level(self) -> float:
        """ζ̄: what one quiet sample allows, or in Case 2 Proposition 3's level if that is more."""
        markov = self.threat.second_moment / self.question.tail if self.case == 2 else 0.0
        return max(alarm_free.step_budget(self.threat.detector), markov)

    @property
    @cached
    def noise(self) -> BoundedNoise | GaussianNoise:
        """The p-probable sets of the noise, or for a risk the noise itself."""
        plant, tail = self.plant, self.question.tail
        if self.question.is_risk:
            self.require_noise("risk=")
            return GaussianNoise(float(-scipy.special.ndtri(tail)), self.threat.loop.running_start)
        covariances = plant.process_noise, plant.sensor_noise
        return BoundedNoise(*(probable_set(R, self.threat.noise_set, tail) for R in covariances))

    @property
    def step_sets(self) -> InputSets:
        """The sets without the detector's memory, which Case 2 must forget."""
        attack = alarm_free.unfiltered(self.plant.noutputs, {1: self.attack_level}, self.case == 2)
        return InputSets(attack, self.noise, self.threat.actuators)

    @property
    def sets(self) -> InputSets:
        """The sets in which the inputs lie, if the loop is linear and has no limit alarms."""
        attack = self.threat.quiet_set
        if self.case == 2 or (self.question.is_risk and not attack.forgets):
            return self.step_sets
        return InputSets(attack, self.noise, self.threat.actuators)

    @property
    def levels(self) -> Levels:
        """The sizes of the p-probable sets."""
        assert isinstance(self.noise, BoundedNoise)
        sizes = (one.budgets[1] for one in self.noise)
        return Levels(1 - self.question.tail, self.case, self.attack_level, *sizes)

    @property
    def is_whole(self) -> bool:
        """Whether the question needs more of the loop than the error."""
        return bool(self.question.of == "state" or self.threat.true_plants or self.threat.bands)

    @property
    def loop(self) -> Loop:
        """As much of the loop as the question needs."""
        if self.question.of == "state":
            return self.threat.state_loop
        return self.threat.loop if self.is_whole else self.threat.error_loop

    def attacked_loop(self, sets: InputSets, loop: Loop | None = None) -> AttackedLoop:
        """A loop, by default the question's, under attack."""
        return self.threat.attacked_loop(sets, loop or self.loop, self.question.of)

    @property
    @cached
    def dynamics(self) -> AttackedLoop:
        """The question's loop under the question's inputs, without clipping."""
        return self.attacked_loop(self.sets._replace(bands=self.threat.bands))

    @property
    @cached
    def saturation(self) -> Saturation | None:
        """The loop with its clips, if they can affect the answer."""
        if not (self.is_whole and self.threat.clipped.any()):
            return None
        return Saturation(self.threat, self.loop, self.dynamics.sets, self.question.of)

    def enclosures(self, steps: int | None) -> list[AttackedLoop]:
        """Linear systems, each of which holds all that the loop can do up to a sample."""
        if self.saturation is None:
            return [self.dynamics]
        hull, alone = self.saturation.hull(steps), self.saturation.alone()
        if hull and not hull.sets.clips:
            return [hull]
        return [one for one in (hull, alone if alone and is_closed(alone.system) else None) if one]

    @property
    @cached
    def estimate_errors(self) -> EstimateErrors:
        """The errors of the alarms' observers."""
        return EstimateErrors(self.threat, self.sets)

    @property
    @cached
    def error_dynamics(self) -> AttackedLoop:
        """As little of the loop as it takes to tell what the attacker must inject."""
        if not self.is_whole:
            return self.dynamics
        return self.threat.attacked_loop(self.sets, self.threat.error_loop, "error")

    def require_bounded(self, system: DrivenSystem | None = None) -> None:
        """Refuse a set that grows without end."""
        threat, of = self.threat, self.question.of
        if threat.horizon is None and (
            problem := stabilised(system or self.dynamics.system).instability
        ):
            cause = "F has" if threat.attacked.all() else "the attacked dynamics have"
            remedy = "protect sensors that see this mode, with attacked_sensors"
            if of == "state" and not threat.law.is_closed:
                cause, remedy = "F has", "pass a stabilising controller"
            raise UnboundedSetError(
                f"the {of} has no finite bound: {cause} {problem}; limit the attack's length with "
                f"horizon=, ask safety with risk= how soon a limit is crossed, or {remedy}"
            )

    def reaches(self, rows: Sequence[Row], steps: int | None = None) -> list[Reach]:
        """How far the attack takes each signal, within some steps or else the horizon."""
        threat, steps = self.threat, self.threat.horizon if steps is None else steps
        found = (
            self.saturation.reaches(rows, steps)
            if self.saturation
            else self._reaches(self.dynamics, rows, steps)
        )
        for index, row in enumerate(rows):
            if self.question.of == "state" and not found[index].is_exact:
                most = most_of_inputs(row, threat.ranges)
                if threat.alarms and not threat.true_plants:
                    most = min(most, self.estimate_errors.most(row, steps))
                found[index] = found[index].capped([], most) if most < np.inf else found[index]
            if found[index].horizon is None and not found[index].settles and not self.saturation:
                self._warn_if_too_close(row)
        return found

    def both_sides(self, row: Row, steps: int | None = None) -> list[Reach]:
        """A signal's reach upwards, and if that may differ, downwards."""
        return self.reaches([row] if self.threat.is_symmetric else [row, row.negated()], steps)

    def translated(self, row: Row) -> Row:
        """A signal of another of the threat's plants, as one of this study's."""
        if row.label:
            return self.row(row.label, "limits")
        if len(row.state) != self.plant.nstates:
            raise ModelError("weights on the states need a true plant with the model's; use labels")
        return row

    def _warn_if_too_close(self, row: Row) -> None:
        """Say so if a signal is unbounded only through a coupling that may be meant as none."""
        coarse = self.attacked_loop(self.sets, self.loop.changed(tolerance=TOO_CLOSE))
        exact, rounded = (
            stabilised(one.seen_through(one.of_rows([row])).essential(hidden)).instability
            for one, hidden in ((self.attacked_loop(self.sets), HIDDEN), (coarse, TOO_CLOSE))
        )
        if exact and not rounded:
            warn(
                f"the reach of {row.label or 'a signal'} is infinite only because it sees {exact} "
                f"through terms that cancel to within {TOO_CLOSE:g}, which is too close to call; "
                "if they are meant to cancel, give the gains all their digits, or else pass a "
                "horizon="
            )

    def attack_free(self, rows: Sequence[Row], steps: int | None = None) -> Array:
        """Each signal's highest reach in the linear loop with no attack, or up to each sample."""
        sets = InputSets(None, self.noise, 0 * self.threat.actuators)
        loop = self.loop if self.question.of == "state" else self.threat.error_loop
        dynamics = once(self, "attack free", lambda: self.attacked_loop(sets, loop))
        is_steady = self.question.is_risk and not (self.is_whole and self.threat.loop.drifting)
        if (gaussian := dynamics.system.gaussian) and is_steady:
            state, direct = np.hsplit(
                dynamics.functionals(dynamics.of_rows(rows)), [len(gaussian.start)]
            )
            spread = gaussian.radius * np.linalg.norm(
                np.hstack([state @ gaussian.start, direct]), axis=1
            )
            return spread if steps is None else np.tile(spread[:, None], steps + 1)
        found = self._reaches(dynamics, rows, steps)
        return np.array([one.peak.bound if steps is None else one.curve(steps) for one in found])

    def _reaches(
        self, dynamics: AttackedLoop, rows: Sequence[Row], steps: int | None
    ) -> list[Reach]:
        system = dynamics.seen_through(dynamics.of_rows(rows))
        return reaches(system, np.eye(len(rows)), self.threat.horizon if steps is None else steps)

    @property
    def guarantee(self) -> str:
        """What a bound promises."""
        if self.question.is_risk:
            return guarantees.of_risk(self.threat, self.question)
        return guarantees.of_sets(
            self.threat, self.question, self.attack_level if self.case == 2 else None
        )

    def row(self, signal: object, name: str) -> Row:
        """The signal that a label or index names."""
        row = self.plant.signals.row(signal, name)
        if self.question.of == "error" and row.input.any() and not row.state.any():
            raise ModelError(f'{name}: the input {row.label!r} has no error; ask with of="state"')
        return row

    def aim(self, direction: Any, name: str) -> Row:
        """The signal that a label names, or that weighs the states."""
        if isinstance(direction, str):
            return self.row(direction, name)
        weights = alignment.vector(direction, name, self.plant.axes.states)
        if not weights.any():
            raise ModelError(f"{name} must not be zero")
        return self.combination(weights)

    def combination(self, weights: Array) -> Row:
        """A weighted sum of the states."""
        if not all(shares_states(one, self.plant) for one in self.threat.true_plants):
            raise ModelError(
                "weights on the states need true plants with the same states; use labels"
            )
        return self.plant.signals.combination(weights, "")

    def signal(self, signal: Any) -> Row:
        """As `aim`, but a whole number is the index of a state."""
        row = (self.row if isinstance(signal, Integral) else self.aim)(signal, "signal")
        self.warn_if_uncontrolled([row])
        return row

    def warn_if_uncontrolled(self, rows: Sequence[Row]) -> None:
        """Warn that an answer about the plant is empty, if no attack has a way to reach it."""
        threat = self.threat
        is_cut_off = self.question.of == "state" and not (
            threat.law.is_closed or threat.actuators.any()
        )
        if is_cut_off and any(row.state.any() for row in rows):
            warn(
                "the analysis has no controller, so no attack on the sensors can reach the plant, "
                'and this is the reach of the noise alone; pass controller=, or of="error"'
            )

    def require_noise(self, asker: str) -> None:
        """Refuse a question about Gaussian noise if the noise is left out."""
        if self.threat.noise_set == "none":
            raise ModelError(
                f'{asker} is about Gaussian noise, which noise_set="none" leaves out; use another '
                "noise_set, or ask for the attack alone with reachable_set, or safety without a "
                "risk"
            )
