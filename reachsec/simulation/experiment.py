"""The loop that runs one batch of trials side by side."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import locked
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.detectors.limit_alarm import Watch
from reachsec.models.loop import Loop, clip
from reachsec.numerics.linear_map import LinearMap, unstacked
from reachsec.numerics.matrices import product
from reachsec.simulation.attack import Attack, AttackStep, pushed, tampered
from reachsec.simulation.noise import ATTACKER, START, Batch
from reachsec.simulation.process import Process

# Values of one signal held at a time. Blocks of steps this size stay in cache.
BLOCK_ENTRIES = 65_536
EDGE = 1 + 1e-12

Histories = dict[str, Array]


class Summary(NamedTuple):
    """What is kept of every run, recorded or not."""

    alarms: int
    alarms_under_attack: int
    peak_errors: Array
    peak_states: Array
    squared_errors: Array

    @classmethod
    def empty(cls, states: int) -> "Summary":
        """The summary of no samples."""
        return cls(0, 0, *np.zeros((3, states)))

    def joined(self, other: "Summary") -> "Summary":
        """The summary of both runs."""
        return Summary(
            self.alarms + other.alarms,
            self.alarms_under_attack + other.alarms_under_attack,
            np.maximum(self.peak_errors, other.peak_errors),
            np.maximum(self.peak_states, other.peak_states),
            self.squared_errors + other.squared_errors,
        )


class Start(NamedTuple):
    """The loop's first states, as a mean and a covariance's factor, and the detector's memory."""

    mean: Array
    factor: Array
    memory: Array


@dataclass(frozen=True)
class Experiment:
    """Everything that all trials share."""

    detector: Detector
    attack: Attack | None
    attacked: Array
    actuators: Array
    loop: Loop
    process: Process
    watch: Watch
    steps: int
    record: bool
    start: Start

    @property
    def signal_sizes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one sample of one trial, for each signal that is recorded."""
        plant, n = self.detector.observer.plant, (len(self.process.state_labels),)
        shapes = {"states": n, "residuals": (plant.noutputs,), "attacks": (plant.noutputs,)}
        optional = {
            "errors": n[0] * self.process.has_error,
            "actuator_attacks": len(self.actuators) * bool(self.actuators.any()),
            "limit_alarms": len(self.watch.alarms),
        }
        return (
            shapes | {"statistic": (), "alarms": ()} | {x: (y,) for x, y in optional.items() if y}
        )

    def new_record(self, steps: int, trials: int) -> Histories:
        """Zeros for every signal, as (time, signal, trial) so that a step is written in one run."""
        return {
            name: np.zeros((steps, *size, trials), dtype=bool if name.endswith("alarms") else float)
            for name, size in self.signal_sizes.items()
        }

    def first_states(self, batch: Batch) -> Array:
        """The loop's first states in each trial."""
        mean, factor, _ = self.start
        return mean[:, None] + factor @ batch.rng(START).standard_normal(
            (factor.shape[1], batch.trials)
        )

    def run(
        self,
        batch: Batch,
        into: Histories | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> tuple[Summary, Histories]:
        """Run a batch, writing its record `into` given arrays if there are any."""
        plant, trials = self.detector.observer.plant, batch.trials
        n = len(self.process.state_labels)
        length = min(self.steps, max(1, BLOCK_ENTRIES // (trials * max(n, plant.noutputs))))
        record = into or self.new_record(self.steps if self.record else length, trials)
        holds = self.attacked, self.actuators
        step = AttackStep(self.detector, self.loop, *holds, trials, batch.rng(ATTACKER))
        step.values, step.has_error = (
            unstacked(self.first_states(batch), self.loop.layout),
            self.process.has_error,
        )
        step.detector_state = np.repeat(self.start.memory, trials, axis=-1)
        summary, done = Summary.empty(n), 0
        # An unstable plant may overflow, and shows that by its inf.
        with np.errstate(all="ignore"):
            for noise in batch.blocks(self.steps, length):
                count, offset = len(noise[0]), done if self.record else 0
                block = {name: values[offset : offset + count] for name, values in record.items()}
                if "limit_alarms" in block:
                    block["limit_alarms"][...] = False
                self._advance(block, noise, done, step)
                summary, done = summary.joined(self._summary(block, done)), done + count
                if advance is not None:
                    advance(count * trials)
        return summary, record if self.record else {}

    def _advance(self, block: Histories, noise: list[Array], done: int, step: AttackStep) -> None:
        detector, attack, process, trials = self.detector, self.attack, self.process, step.trials
        for j, (v, eta) in enumerate(zip(*noise, strict=True)):
            values, step.index, push = step.values, done + j, None
            r = step.residual = locked(self._honest(values, eta, push, step))
            if attack is not None and step.index < attack.start:
                attack.observe(step)
            elif attack is not None:
                if "actuator_attacks" in block:
                    push = pushed(attack, step)
                    step.residual = locked(self._honest(values, eta, push, step))
                block["attacks"][j], r = tampered(attack, step)
            values["residual"] = block["residuals"][j] = r
            self.drive(values, push, trials)
            if push is not None:
                block["actuator_attacks"][j] = values["push"]
            step.detector_state, block["statistic"][j], block["alarms"][j] = detector.step(
                step.detector_state, product(detector.whitening.inverse, r)
            )
            for index, bands in enumerate(self._bands):
                for signal, low, high in bands:
                    (level,) = signal(values, trials)
                    block["limit_alarms"][j, index] |= ~((low <= level) & (level <= high))
                block["alarms"][j] |= block["limit_alarms"][j, index]
            block["states"][j] = process.state(values, trials)
            if process.has_error:
                block["errors"][j] = process.error(values, trials)
            step.values = process.following(values, v, step.index)

    def _honest(self, values: Histories, eta: Array, push: Array | None, step: AttackStep) -> Array:
        """The residual without an injection. Any input that it depends on does not depend on it."""
        if self.process.is_direct:
            self.drive(values, push, step.trials)
        values["sensor_noise"] = self.process.sensor_noise(values, eta, step.index)
        return self.loop.residual(values, step.trials)

    def drive(self, values: Histories, push: Array | None, trials: int) -> None:
        """Fill in the ports on the way from the command to the plant."""
        if self._ranges is not None:
            command = self.loop.signals["command"](values, trials)
            values["excess"], push = clip(command, push, *self._ranges)
        if push is not None:
            values["push"] = push

    @functools.cached_property
    def _ranges(self) -> Array | None:
        signals = self.detector.observer.plant.signals
        return signals.ranges.T[..., None] if signals.ranged.any() else None

    @functools.cached_property
    def _bands(self) -> list[list[tuple[LinearMap, float, float]]]:
        """Each alarm's signals, with levels that the rounding of a clip does not pass."""
        return [
            [(x.signal.substituted(self.loop.signals), x.low * EDGE, x.high * EDGE) for x in bands]
            for bands in self.watch.bands
        ]

    def _summary(self, block: Histories, done: int) -> Summary:
        start = self.steps if self.attack is None else self.attack.start
        errors, alarms = block.get("errors", block["states"]), block["alarms"]

        def peak(values: Array) -> Array:
            return np.maximum(values.max((0, 2)), -values.min((0, 2)))

        return Summary(
            int(np.count_nonzero(alarms)),
            int(np.count_nonzero(alarms[max(0, start - done) :])),
            peak(errors),
            peak(block["states"]),
            np.einsum("kit,kit->i", errors, errors),
        )
