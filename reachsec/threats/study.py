"""A threat together with a question about it. Every answer of an analysis starts from a `Study`.

A study turns its question into sets for the attack and the noise, picks as much of the loop as the
question needs, and gives the reach of any signal. It keeps what it has built, so that the reports,
envelopes and worst cases for one question share that work.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from reachsec.base import alignment
from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Array
from reachsec.detectors import alarm_free
from reachsec.errors import ModelError, UnboundedSetError, warn
from reachsec.models.bounded_inputs import Junction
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
from reachsec.threats.saturation.bounds import Saturation, most_of_inputs
from reachsec.threats.saturation.clipping import is_clipped_in_service, warn_if_often_clipped
from reachsec.threats.start import describe_drift, drifts_in_service, running_noise
from reachsec.threats.threat import Question, Threat
from reachsec.threats.unknown_start import ClippedInService, IndirectReach, UnknownController

# A coupling this weak, beside the terms that give it, may be the rounding of typed digits.
TOO_CLOSE = 1e-6


class Study(Immutable):
    """The answers to one question about one threat.

    Attributes
    ----------
    threat : Threat
        The loop and the attacker.
    question : Question
        The signal and the probability that are asked about.
    plant : Plant
        The plant under attack, whose labels and operating point the answers use.
    """

    def __init__(self, threat: Threat, question: Question) -> None:
        self.threat = threat
        self.question = question
        self.plant = threat.plant
        has_error = all(shares_states(plant, threat.model) for plant in threat.true_plants)
        if question.of == "error" and not has_error:
            raise ModelError(NO_ERROR)

    # Related studies.

    @property
    def variants(self) -> list["Study"]:
        """A study for each true plant. With several plants, only these studies have answers."""
        if len(self.threat.variants) == 1:
            return [self]
        return self._one_for_each_plant()

    @cached
    def _one_for_each_plant(self) -> list["Study"]:
        return [Study(threat, self.question) for threat in self.threat.variants]

    @property
    def linear(self) -> "Study":
        """The same question about the model by itself, without true plants, ranges or alarms."""
        if self.threat.linear is self.threat:
            return self
        return self._on_the_model_alone()

    @cached
    def _on_the_model_alone(self) -> "Study":
        return Study(self.threat.linear, self.question)

    def under(self, **changes: object) -> "Study":
        """Return the study of the same question, with some attributes of the threat replaced."""
        return Study(replaced(self.threat, **changes), self.question)

    # The sets in which the attack and the noise lie.

    @property
    def case(self) -> int:
        """The paper's case: 1 if the attack raises no alarm, as for any risk, and 2 if it may."""
        if self.question.is_risk:
            return 1
        return case_of(self.question.tail, self.threat.detector.false_alarm_rate)

    @property
    def attack_level(self) -> float:
        """ζ̄, the bound on ``|ζ|²`` at one sample.

        It is the most that raises no alarm. In Case 2 it is raised to the level that Markov's
        inequality gives, as in Proposition 3, if that is more.
        """
        alarm_free_level = alarm_free.step_budget(self.threat.detector)
        if self.case == 1:
            return alarm_free_level
        return max(alarm_free_level, self.threat.second_moment / self.question.tail)

    @property
    @cached
    def noise(self) -> BoundedNoise | GaussianNoise:
        """The p-probable sets of the noise, or for a risk the Gaussian noise itself."""
        tail = self.question.tail
        if self.question.is_risk:
            self.require_noise("risk=")
            return running_noise(self.threat, tail)
        process = probable_set(self.plant.process_noise, self.threat.noise_set, tail)
        if self.threat.noise_set == "ball":
            process = process._replace(
                factor=process.factor[:, self.plant.realisation.may_be_noisy]
            )
        unread = self.plant.realisation.output_noise.unread
        return BoundedNoise(
            process=process,
            sensor=probable_set(self.plant.sensor_noise, self.threat.noise_set, tail),
            unread=probable_set(unread @ unread.T, self.threat.noise_set, tail),
        )

    @property
    def step_sets(self) -> InputSets:
        """The sets that bound each sample of ζ by itself, and so forget the detector's memory."""
        is_exact = self.case == 2
        attack = alarm_free.unfiltered(self.plant.noutputs, {1: self.attack_level}, is_exact)
        return InputSets(attack, self.noise)

    @property
    def sets(self) -> InputSets:
        """The tightest sets for the attack and the noise. They hold no bands and no clips."""
        quiet_set = self.threat.quiet_set
        # After an alarm, the detector's memory says nothing more about ζ.
        if self.case == 2:
            return self.step_sets
        # A risk is about a detector that was already running, so its past must be bounded.
        if self.question.is_risk and not quiet_set.forgets:
            return self.step_sets
        return InputSets(quiet_set, self.noise)

    @property
    def levels(self) -> Levels:
        """The sizes of the p-probable sets."""
        noise = self.noise
        assert isinstance(noise, BoundedNoise)
        return Levels(
            p=1 - self.question.tail,
            case=self.case,
            attack=self.attack_level,
            noise=noise.process.budgets[1],
            sensor_noise=noise.sensor.budgets[1],
        )

    def require_noise(self, asker: str) -> None:
        """Refuse a question about Gaussian noise, named `asker`, if the noise is left out."""
        if self.threat.noise_set == "none":
            raise ModelError(
                f'{asker} is about Gaussian noise, which noise_set="none" leaves out; use another '
                "noise_set, or ask for the attack alone with reachable_set, or safety without a "
                "risk"
            )

    @property
    def guarantee(self) -> str:
        """What a bound from this study promises, in words."""
        if self.question.is_risk:
            return guarantees.of_risk(self.threat, self.question)
        level = self.attack_level if self.case == 2 else None
        return guarantees.of_sets(self.threat, self.question, level)

    # The loop under attack.

    @property
    def needs_whole_loop(self) -> bool:
        """Whether the question needs more of the loop than the estimation error."""
        return bool(self.question.of == "state" or self.threat.true_plants or self.threat.bands)

    @property
    def loop(self) -> Loop:
        """As much of the loop as the question needs."""
        if self.question.of == "state":
            return self.threat.state_loop
        if self.needs_whole_loop:
            return self.threat.loop
        return self.threat.error_loop

    @property
    def loop_without_bands(self) -> Loop:
        """As much of the loop as the question needs if the limit alarms are ignored."""
        return self.loop if self.question.of == "state" else self.threat.error_loop

    def attacked_loop(self, sets: InputSets, loop: Loop | None = None) -> AttackedLoop:
        """Return a loop with its inputs in the given sets. By default it is the question's loop."""
        if loop is None:
            loop = self.loop
        return self.threat.attacked_loop(sets, loop, self.question.of)

    @property
    @cached
    def dynamics(self) -> AttackedLoop:
        """The question's loop under attack, with its bands but without any clipping."""
        return self.attacked_loop(self.sets._replace(bands=self.threat.bands))

    @property
    @cached
    def error_dynamics(self) -> AttackedLoop:
        """As little of the attacked loop as it takes to tell what the attacker must inject."""
        if not self.needs_whole_loop:
            return self.dynamics
        return self.threat.attacked_loop(self.sets, self.threat.error_loop, "error")

    @property
    @cached
    def saturation(self) -> Saturation | None:
        """The attacked loop with its clips, or None if they cannot affect the answer."""
        if not (self.needs_whole_loop and self.threat.clipped.any()):
            return None
        if self.question.is_risk:
            warn_if_often_clipped(self.threat, self.threat.ranges)
        return Saturation(self.threat, self.loop, self.dynamics.sets, self.question.of)

    @property
    @cached
    def unknown_start(self) -> UnknownController | ClippedInService | None:
        """What bounds a loop that need not start as the linear one does, or None for any other."""
        threat = self.threat
        is_risk = self.question.is_risk
        if not self.needs_whole_loop:
            return None
        if threat.has_open_commands or (threat.law.is_unknown and is_risk):
            return UnknownController(threat, self.loop, self.dynamics.sets, self.question.of)
        if is_risk and self.saturation is not None and is_clipped_in_service(threat):
            return ClippedInService(threat, self.saturation)
        return None

    def enclosures(self, steps: int | None) -> list[AttackedLoop]:
        """Return linear systems, each of which can do all that the real loop can.

        That holds up to the sample `steps`, or for all time if it is None. The list is empty if the
        loop clips, or its commands are free, and no such system is known.
        """
        if self.threat.has_open_commands and self.needs_whole_loop:
            return []
        if self.saturation is None:
            return [self.dynamics]
        return self.saturation.enclosures(steps)

    @property
    def enclosures_with_horizons(self) -> list[tuple[AttackedLoop, int | None]]:
        """Enclosures of the whole attack, each with the last sample that it must be run for."""
        if self.unknown_start is not None:
            return self.unknown_start.enclosures_with_horizons()
        horizon = self.threat.horizon
        return [(enclosure, horizon) for enclosure in self.enclosures(horizon)]

    @property
    @cached
    def estimate_errors(self) -> EstimateErrors:
        """The errors of the observers that the limit alarms watch."""
        return EstimateErrors(self.threat, self.sets)

    def require_bounded(self, system: DrivenSystem | None = None) -> None:
        """Refuse a system whose set grows without end. By default it is that of `dynamics`."""
        threat = self.threat
        if threat.horizon is not None:
            return
        if system is None:
            system = self.dynamics.system
        unstable_mode = stabilised(system).instability
        if not unstable_mode:
            return
        of = self.question.of
        if of == "state" and not threat.law.is_closed:
            cause = "F has"
            remedy = "pass a stabilising controller"
        else:
            cause = "F has" if threat.attacked.all() else "the attacked dynamics have"
            remedy = "protect sensors that see this mode, with attacked_sensors"
        raise UnboundedSetError(
            f"the {of} has no finite bound: {cause} {unstable_mode}; limit the attack's length "
            f"with horizon=, ask safety with risk= how soon a limit is crossed, or {remedy}"
        )

    # The reach of signals.

    def reaches(self, rows: Sequence[Row], steps: int | None = None) -> list[Reach]:
        """Return how far the attack takes each signal upwards, within `steps` or the horizon."""
        if steps is None:
            steps = self.threat.horizon
        if self.unknown_start is not None:
            row_reaches = self.unknown_start.reaches(rows, steps)
        elif self.saturation is None:
            row_reaches = _reaches_in(self.dynamics, rows, steps)
        else:
            row_reaches = self.saturation.reaches(rows, steps)

        tightened = []
        for row, reach in zip(rows, row_reaches, strict=True):
            if self.starts_anywhere(row):
                warn(f"the loop does not bound this reach, as {describe_drift(row)}")
                reach = IndirectReach(steps, [], [], reach.for_attacks, describe_drift(row))
            if self.question.of == "state" and not reach.is_exact:
                reach = self._with_direct_bounds(reach, row, steps)
            elif self.unknown_start is not None and not self.threat.true_plants:
                # On the model, the error depends on neither the controller nor the clips.
                reach = reach.with_outer_bounds(_reaches_in(self.error_dynamics, [row], steps))
            is_linear = self.saturation is None and self.unknown_start is None
            if is_linear and reach.horizon is None and not reach.settles:
                self._warn_if_too_close(row)
            tightened.append(reach)
        return tightened

    def starts_anywhere(self, row: Row) -> bool:
        """Return whether the question's start leaves a signal unbounded, as a load drives it."""
        if not (self.question.is_risk and self.needs_whole_loop):
            return False
        return drifts_in_service(self.threat, row, self.question.of)

    def _with_direct_bounds(self, reach: Reach, row: Row, steps: int | None) -> Reach:
        """Return the reach, bounded by what a range or an alarm on that very signal implies."""
        threat = self.threat
        most = most_of_inputs(row, threat.applied_ranges)
        if threat.alarms and not threat.true_plants:
            most = min(most, self.estimate_errors.bound_from_alarms(row, steps))
        if most == np.inf:
            return reach
        return reach.with_outer_bounds([], most)

    def both_sides(self, row: Row, steps: int | None = None) -> list[Reach]:
        """Return a signal's reach upwards, and then its reach downwards if that may differ."""
        return self.reaches(self.sides(row), steps)

    def sides(self, row: Row) -> list[Row]:
        """Return a signal, and then its negative if the two may reach differently."""
        return [row] if self.threat.is_symmetric else [row, row.negated()]

    def _warn_if_too_close(self, row: Row) -> None:
        """Warn if a signal is unbounded only through a coupling that may be meant as none."""
        unstable_mode = self._unstable_mode_seen(row, self.loop, HIDDEN)
        coarse_loop = self.loop.changed(tolerance=TOO_CLOSE)
        if unstable_mode and not self._unstable_mode_seen(row, coarse_loop, TOO_CLOSE):
            warn(
                f"the reach of {row.label or 'a signal'} is infinite only because it sees "
                f"{unstable_mode} through terms that cancel to within {TOO_CLOSE:g}, which is too "
                "close to call; if they are meant to cancel, give the gains all their digits, or "
                "else pass a horizon="
            )

    def _unstable_mode_seen(self, row: Row, loop: Loop, tolerance: float) -> str | None:
        """Return words for an unstable mode that a signal sees by more than a tolerance, if any."""
        dynamics = self.attacked_loop(self.sets, loop)
        system = dynamics.seen_through(dynamics.of_rows([row]))
        return stabilised(system.essential(tolerance)).instability

    # The signals that a user names. `name` is the argument that an error message blames.

    def row(self, signal: object, name: str) -> Row:
        """Return the signal that has a label, or the state that has an index."""
        row = self.plant.signals.row(signal, name)
        if self.question.of == "error" and self.plant.signals.is_input(row):
            raise ModelError(f'{name}: the input {row.label!r} has no error; ask with of="state"')
        return row

    def aim(self, direction: Any, name: str) -> Row:
        """Return the signal that has a label, or the sum of the states under some weights."""
        if isinstance(direction, str):
            return self.row(direction, name)
        weights = alignment.vector(direction, name, self.plant.axes.states)
        if not weights.any():
            raise ModelError(f"{name} must not be zero")
        return self.combination(weights)

    def signal(self, signal: Any) -> Row:
        """Return the signal for a label, for the index of a state, or for weights on the states."""
        if isinstance(signal, Integral):
            row = self.row(signal, "signal")
        else:
            row = self.aim(signal, "signal")
        self.warn_if_uncontrolled([row])
        return row

    def combination(self, weights: Array) -> Row:
        """Return the sum of the states under checked weights, which are (states,)."""
        if not all(shares_states(plant, self.plant) for plant in self.threat.true_plants):
            raise ModelError(
                "weights on the states need true plants with the same states; use labels"
            )
        return self.plant.signals.combination(weights, "")

    def translated(self, row: Row) -> Row:
        """Return this study's form of a signal that was named on another of the threat's plants."""
        if row.label:
            return self.row(row.label, "limits")
        if len(row.state) != self.plant.nstates:
            raise ModelError("weights on the states need a true plant with the model's; use labels")
        return self.plant.signals.combination(row.state, "")

    @property
    def is_uncontrolled(self) -> bool:
        """Whether the question is about the plant, and no attack has a way to reach it."""
        threat = self.threat
        is_driven = threat.is_moved_at(Junction.COMMAND) | threat.is_moved_at(Junction.ACTUATOR)
        attack_reaches_plant = threat.law.is_closed or is_driven.any()
        return self.question.of == "state" and not attack_reaches_plant

    def warn_if_uncontrolled(self, rows: Sequence[Row]) -> None:
        """Warn if the signals depend on the plant's state, which no attack has a way to reach."""
        if self.is_uncontrolled and any(row.state.any() for row in rows):
            has_commands = not self.plant.signals.is_disturbance.all()
            remedy = 'controller=, or of="error"' if has_commands else 'of="error"'
            warn(
                "the analysis has no controller, so no attack on the sensors can reach the plant, "
                f"and this is the reach without one; pass {remedy}"
            )


def _reaches_in(dynamics: AttackedLoop, rows: Sequence[Row], steps: int | None) -> list[Reach]:
    """Return each signal's reach in a linear loop, up to a sample or for all time."""
    system = dynamics.seen_through(dynamics.of_rows(rows))
    return reaches(system, np.eye(len(rows)), steps)
