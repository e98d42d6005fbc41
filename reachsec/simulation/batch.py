"""The loop that runs one batch of trials side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import locked
from reachsec.base.types import Array
from reachsec.detectors.base import Detector
from reachsec.models.loop import ClosedLoop
from reachsec.models.plant import Plant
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


def signal_sizes(plant: Plant) -> dict[str, tuple[int, ...]]:
    """The shape of one sample of one trial, for each signal that is recorded."""
    n, m = (plant.nstates,), (plant.noutputs,)
    return {"states": n, "errors": n, "residuals": m, "attacks": m, "statistic": (), "alarms": ()}


def new_record(plant: Plant, steps: int, trials: int) -> Record:
    """Zeros for every signal, as (time, signal, trial) so that each step is written in one run."""
    return {
        name: np.zeros((steps, *size, trials), dtype=bool if name == "alarms" else float)
        for name, size in signal_sizes(plant).items()
    }


@dataclass(frozen=True)
class Experiment:
    """Everything that all trials share. `start` is a factor of the first (w, e)'s covariance."""

    detector: Detector
    attack: Attack | None
    attacked: Array
    loop: ClosedLoop
    steps: int
    record: bool
    start: Array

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
        record = into or new_record(plant, self.steps if self.record else length, trials)
        step = AttackStep(self.detector, self.loop, self.attacked, trials, batch.rng(ATTACKER))
        step._loop_state = self.start @ batch.rng(START).standard_normal(
            (self.start.shape[1], trials)
        )
        step.detector_state = self.detector.start(trials)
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
        detector, attack = self.detector, self.attack
        plant, loop = detector.observer.plant, self.loop
        n, whitener = plant.nstates, detector.whitening.inverse
        for j, (v, eta) in enumerate(zip(*noise, strict=True)):
            s = step._loop_state
            e = s[-n:]
            r = plant.C @ e
            r += eta
            if attack is not None:
                step.index, step.residual = done + j, locked(r)
                if step.index < attack.start:
                    attack.observe(step)
                else:
                    block["attacks"][j], r = attack._tamper(step)
            step.detector_state, block["statistic"][j], block["alarms"][j] = detector.step(
                step.detector_state, product(whitener, r)
            )
            block["errors"][j], block["residuals"][j] = e, r
            np.add(s[:n], e, out=block["states"][j])
            step._loop_state = loop.advance(s, r, v)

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
