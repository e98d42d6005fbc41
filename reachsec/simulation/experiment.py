"""Running one batch of trials side by side, one sample after another.

A *record* is a dict of signals by name. Each is (time, signal, trial), or (time, trial) for a
scalar, so that one sample of all trials is written to one run of memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.detectors.loop_alarms import AlarmsInLoop
from reachsec.models.bounded_inputs import DISTURBANCES, FORGED_METERS
from reachsec.models.loop import Band
from reachsec.models.stepping import Stepper
from reachsec.numerics.matrices import product
from reachsec.simulation.attack import (
    Attack,
    AttackStep,
    attacker_ports,
    chosen_injection,
    chosen_inputs,
    idle_inputs,
)
from reachsec.simulation.noise import ATTACKER_STREAM, Batch, NoiseRecord
from reachsec.simulation.process import Process
from reachsec.simulation.schedule import Schedule
from reachsec.simulation.start import Start

Record: TypeAlias = dict[str, Array]


class Summary(NamedTuple):
    """What is kept of every run, whether it is recorded or not.

    Attributes
    ----------
    alarms, alarms_under_attack : int
        The number of samples that alarm: in all, and from the start of the attack on.
    peak_errors, peak_states : ndarray
        The largest magnitude of each entry, as (states,).
    squared_errors : ndarray
        The sum of the squares of each entry of the error, as (states,).
    forged_extremes : ndarray
        The lowest and the highest false value that each meter showed, or 0, as (inputs, 2).
    """

    alarms: int
    alarms_under_attack: int
    peak_errors: Array
    peak_states: Array
    squared_errors: Array
    forged_extremes: Array

    def joined(self, other: "Summary") -> "Summary":
        """Return the summary of the samples of both."""
        lowest = np.minimum(self.forged_extremes[:, 0], other.forged_extremes[:, 0])
        highest = np.maximum(self.forged_extremes[:, 1], other.forged_extremes[:, 1])
        return Summary(
            self.alarms + other.alarms,
            self.alarms_under_attack + other.alarms_under_attack,
            np.maximum(self.peak_errors, other.peak_errors),
            np.maximum(self.peak_states, other.peak_states),
            self.squared_errors + other.squared_errors,
            np.column_stack([lowest, highest]),
        )


# Steps are taken in blocks with about this many values of each signal, which stay in cache.
BLOCK_ENTRIES = 65_536


@dataclass(eq=False, repr=False)
class Experiment(Immutable):
    """Everything that all trials of a simulation share. It pickles, to be run on a worker.

    Attributes
    ----------
    detector, attack, steps, start
        The detector, the attack or None, the number of samples, and how each trial begins.
    attacked : ndarray
        Whether each sensor is attacked, as (sensors,).
    process : Process
        The plant that runs, with its loop.
    loop_alarms : AlarmsInLoop
        The limit alarms.
    schedule : Schedule
        The ports whose values are known beforehand, and so are not recorded.
    is_recorded : bool
        Whether every sample is kept, or only a summary.
    """

    detector: Detector
    attack: Attack | None
    attacked: Array
    process: Process
    loop_alarms: AlarmsInLoop
    schedule: Schedule
    steps: int
    is_recorded: bool
    start: Start

    @property
    def signal_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one sample of one trial, for each signal that is recorded."""
        plant = self.detector.observer.plant
        state_count = len(self.process.state_labels)
        shapes: dict[str, tuple[int, ...]] = {
            "states": (state_count,),
            "residuals": (plant.noutputs,),
            "attacks": (plant.noutputs,),
            "statistic": (),
            "alarms": (),
        }
        if self.process.has_error:
            shapes["errors"] = (state_count,)
        if self.process.has_own_outputs:
            shapes["outputs"] = (plant.noutputs,)
        if self.loop_alarms.alarms:
            shapes["limit_alarms"] = (len(self.loop_alarms.alarms),)
        for bounded_input in attacker_ports(self.process.loop):
            shapes[bounded_input.name] = (len(bounded_input.ranges),)
        return shapes

    def new_record(self, steps: int, trials: int) -> Record:
        """Return a record of zeros for every signal."""
        record = {}
        for name, shape in self.signal_shapes.items():
            dtype = bool if name in ("alarms", "limit_alarms") else float
            record[name] = np.zeros((steps, *shape, trials), dtype)
        return record

    def empty_summary(self) -> Summary:
        """Return the summary of no samples."""
        zeros = np.zeros(len(self.process.state_labels))
        no_extremes = np.zeros((self.detector.observer.plant.ninputs, 2))
        return Summary(0, 0, zeros, zeros, zeros, no_extremes)

    def run(
        self,
        batch: Batch,
        into: Record | None = None,
        report_progress: Callable[[int], None] | None = None,
    ) -> tuple[Summary, Record]:
        """Run a batch, and return its summary and its record, which is empty if none is kept.

        The record is written `into` given arrays if there are any. `report_progress` is told the
        number of samples, over all trials, that each step has added.
        """
        state_count = len(self.process.state_labels)
        widest_signal = max(state_count, len(self.attacked))
        block_length = max(1, BLOCK_ENTRIES // (batch.trials * widest_signal))
        block_length = min(block_length, self.steps)
        record = into
        if not record:
            record = self.new_record(self.steps if self.is_recorded else block_length, batch.trials)

        ranges = self.detector.observer.plant.signals.ranges
        stepper = Stepper(self.process.loop, self.start.first_states(batch), ranges)
        step = AttackStep(
            self.detector,
            stepper,
            self.attacked,
            self.process.has_error,
            batch.rng(ATTACKER_STREAM),
            self.schedule,
            batch.span,
        )
        step.detector_state = np.repeat(self.start.detector_state, batch.trials, axis=-1)

        summary = self.empty_summary()
        first_index = 0
        # An unstable plant may overflow, and shows that by its inf.
        with np.errstate(all="ignore"):
            for noise in batch.blocks(self.steps, block_length):
                count = len(noise.process)
                # Without a record, every block is written over the last.
                offset = first_index if self.is_recorded else 0
                block = {name: values[offset : offset + count] for name, values in record.items()}
                self._run_block(stepper, step, noise, first_index, block, report_progress)
                summary = summary.joined(self._summary(block, first_index, batch))
                first_index += count
        return summary, record if self.is_recorded else {}

    def _run_block(
        self,
        stepper: Stepper,
        step: AttackStep,
        noise: NoiseRecord,
        first_index: int,
        block: Record,
        report_progress: Callable[[int], None] | None,
    ) -> None:
        """Take one step for each sample of some noise, and write the signals into a block."""
        detector = self.detector
        attack = self.attack
        process = self.process
        whitener = detector.whitening.inverse
        attacker_inputs = [port.name for port in attacker_ports(process.loop)]
        is_in_service = bool(self.schedule.records)
        idle: dict[str, Array | None] = dict.fromkeys(attacker_inputs)

        for row, (process_noise, sensor_noise) in enumerate(zip(*noise, strict=True)):
            # The sensors are read, and the attacker acts on what it knows.
            step.index = first_index + row
            if is_in_service:
                idle = idle_inputs(step)
            requested = idle
            step.residual = process.honest_residual(stepper, requested, sensor_noise, step.index)
            residual = step.residual
            if attack is not None and step.index < attack.start:
                attack.observe(step)
            elif attack is not None:
                if attacker_inputs:
                    requested = idle | chosen_inputs(attack, step)
                    step.residual = process.honest_residual(
                        stepper, requested, sensor_noise, step.index
                    )
                block["attacks"][row], residual = chosen_injection(attack, step)
            block["residuals"][row] = residual

            # The controller acts on that residual.
            stepper.values["residual"] = residual
            stepper.drive(requested)
            for name in attacker_inputs:
                if requested[name] is not None:
                    block[name][row] = stepper.values[name]

            # The detector and the limit alarms judge the sample.
            zeta = product(whitener, residual)
            step.detector_state, statistic, alarms = detector.step(step.detector_state, zeta)
            block["statistic"][row] = statistic
            block["alarms"][row] = alarms
            for number, bands in enumerate(self._alarm_bands):
                is_on = _is_outside(stepper, bands)
                block["limit_alarms"][row, number] = is_on
                block["alarms"][row] |= is_on

            block["states"][row] = process.state(stepper)
            if process.has_error:
                block["errors"][row] = process.error(stepper)
            if process.has_own_outputs:
                block["outputs"][row] = process.own_outputs(stepper, step.index)

            # A true plant's equations need not hold after the last sample.
            if step.index + 1 < self.steps:
                process.advance(stepper, process_noise, step.index)
            if report_progress is not None:
                report_progress(stepper.trials)

    @property
    @cached
    def _alarm_bands(self) -> list[list[Band]]:
        """The bands of each limit alarm, on the loop's states and ports."""
        signals = self.process.loop.signals
        by_alarm = []
        for bands in self.loop_alarms.bands:
            closed = [band._replace(signal=band.signal.substituted(signals)) for band in bands]
            by_alarm.append(closed)
        return by_alarm

    def _summary(self, block: Record, first_index: int, batch: Batch) -> Summary:
        """Return the summary of a block that begins at the sample `first_index`."""
        attack_start = self.steps if self.attack is None else self.attack.start
        first_attacked_row = max(0, attack_start - first_index)
        # Where the error has no meaning nobody can read its summary, so the states fill its place.
        errors = block.get("errors", block["states"])
        return Summary(
            alarms=int(np.count_nonzero(block["alarms"])),
            alarms_under_attack=int(np.count_nonzero(block["alarms"][first_attacked_row:])),
            peak_errors=_peaks(errors),
            peak_states=_peaks(block["states"]),
            squared_errors=np.einsum("kit,kit->i", errors, errors),
            forged_extremes=self._forged_extremes(block, first_index, batch),
        )

    def _forged_extremes(self, block: Record, first_index: int, batch: Batch) -> Array:
        """Return the lowest and highest false value of each meter in a block, as (inputs, 2)."""
        input_count = self.detector.observer.plant.ninputs
        if FORGED_METERS not in block:
            return np.zeros((input_count, 2))
        shown = block[FORGED_METERS]
        true_values = self.schedule.stretch(DISTURBANCES, first_index, len(shown), batch.span)
        forged = np.where(shown == true_values[:, :input_count], 0.0, shown)
        return np.column_stack([forged.min(axis=(0, 2)), forged.max(axis=(0, 2))])


def _is_outside(stepper: Stepper, bands: list[Band]) -> Array:
    """Return whether any signal is outside its band, or is NaN, in each trial, as (trials,)."""
    is_within = np.ones(stepper.trials, dtype=bool)
    for band in bands:
        (level,) = stepper.read(band.signal)
        is_within &= (band.low <= level) & (level <= band.high)
    return ~is_within


def _peaks(signal: Array) -> Array:
    """Return the largest magnitude of each entry of a record, without a copy of it."""
    return np.maximum(signal.max(axis=(0, 2)), -signal.min(axis=(0, 2)))
