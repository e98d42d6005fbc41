"""The loop that runs one batch of trials side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import locked
from reachsec.base.types import Array
from reachsec.detectors.base import Detector
from reachsec.models.loop import ClosedLoop
from reachsec.numerics.matrices import product
from reachsec.simulation.attack import Attack, AttackStep
from reachsec.simulation.noise import ATTACKER, START, Batch

# Values of one signal held at a time. Blocks of steps this size stay in cache.
BLOCK_ENTRIES = 65_536

Record = dict[str, Array]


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
    """The first (w, e), as a mean and a factor of its covariance, and the detector's memory."""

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
    loop: ClosedLoop
    steps: int
    record: bool
    start: Start

    @property
    def signal_sizes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one sample of one trial, for each signal that is recorded."""
        n, m = ((size,) for size in self.loop.L.shape)
        sizes = {
            "states": n,
            "errors": n,
            "residuals": m,
            "attacks": m,
            "statistic": (),
            "alarms": (),
        }
        return sizes | ({"actuator_attacks": self.actuators.shape} if self.actuators.any() else {})

    def new_record(self, steps: int, trials: int) -> Record:
        """Zeros for every signal, as (time, signal, trial) so that a step is written in one run."""
        return {
            name: np.zeros((steps, *size, trials), dtype=bool if name == "alarms" else float)
            for name, size in self.signal_sizes.items()
        }

    def first_states(self, batch: Batch) -> Array:
        """The first (w, e) of each trial."""
        mean, factor, _ = self.start
        return mean[:, None] + factor @ batch.rng(START).standard_normal(
            (factor.shape[1], batch.trials)
        )

    def run(
        self,
        batch: Batch,
        into: Record | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> tuple[Summary, Record]:
        """Run a batch, writing its record `into` given arrays if there are any."""
        plant, trials = self.detector.observer.plant, batch.trials
        n = plant.nstates
        length = min(self.steps, max(1, BLOCK_ENTRIES // (trials * max(n, plant.noutputs))))
        record = into or self.new_record(self.steps if self.record else length, trials)
        holds = self.attacked, self.actuators
        step = AttackStep(self.detector, self.loop, *holds, trials, batch.rng(ATTACKER))
        step._loop_state = self.first_states(batch)
        step.detector_state = np.repeat(self.start.memory, trials, axis=-1)
        summary, done = Summary.empty(n), 0
        # An unstable plant may overflow, and shows that by its inf.
        with np.errstate(over="ignore", invalid="ignore"):
            for noise in batch.blocks(self.steps, length):
                count, offset = len(noise[0]), done if self.record else 0
                block = {name: values[offset : offset + count] for name, values in record.items()}
                self._advance(block, noise, done, step)
                summary, done = summary.joined(self._summary(block, done)), done + count
                if advance is not None:
                    advance(count * trials)
        return summary, record if self.record else {}

    def _advance(self, block: Record, noise: list[Array], done: int, step: AttackStep) -> None:
        detector, attack, loop = self.detector, self.attack, self.loop
        model, whitener = loop.model, detector.whitening.inverse
        into, out, pushes = model.coordinates.into, model.coordinates.out, self.actuators.any()
        for j, (v, eta) in enumerate(zip(*noise, strict=True)):
            s, push = step._loop_state, into(v)
            r = model.C @ s[loop.e]
            r += eta
            if attack is not None:
                step.index, step.residual = done + j, locked(r)
                if step.index < attack.start:
                    attack.observe(step)
                else:
                    if pushes:
                        a = block["actuator_attacks"][j] = attack._push(step)
                        step.residual, push = locked(r + model.D @ a), push + model.G @ a
                    block["attacks"][j], r = attack._tamper(step)
            step.detector_state, block["statistic"][j], block["alarms"][j] = detector.step(
                step.detector_state, product(whitener, r)
            )
            block["errors"][j], block["states"][j] = out(s[loop.e]), out(loop.state(s))
            block["residuals"][j], step._loop_state = r, loop.advance(s, r, push)

    def _summary(self, block: Record, done: int) -> Summary:
        start = self.steps if self.attack is None else self.attack.start
        errors, alarms = block["errors"], block["alarms"]

        def peak(values: Array) -> Array:
            return np.maximum(values.max((0, 2)), -values.min((0, 2)))

        return Summary(
            int(np.count_nonzero(alarms)),
            int(np.count_nonzero(alarms[max(0, start - done) :])),
            peak(errors),
            peak(block["states"]),
            np.einsum("kit,kit->i", errors, errors),
        )
