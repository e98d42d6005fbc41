"""The result of a simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base import checks
from reachsec.base.immutable import Immutable, cached, locked
from reachsec.base.labels import derived_labels, numbered, plane_of
from reachsec.base.tables import data_frame
from reachsec.base.time_unit import time_label
from reachsec.base.types import Array, Labels, SignalKeys
from reachsec.detectors.response import DetectorResponse, columns_of, statistic_of
from reachsec.errors import ModelError
from reachsec.models.bounded_inputs import (
    ACTUATOR_ATTACK,
    DISTURBANCES,
    FORGED_METERS,
    FREE_COMMANDS,
    SET_POINTS,
)
from reachsec.models.plant import sample_times
from reachsec.models.stepping import Stepper
from reachsec.models.true_plant import NO_ERROR
from reachsec.plotting import regions, series
from reachsec.sets.ellipsoids.ellipsoid import Ellipsoid
from reachsec.sets.reachable_set import ReachableSet
from reachsec.simulation.attack import attacker_ports
from reachsec.simulation.experiment import Experiment, Record, Summary
from reachsec.simulation.noise import Noise, NoiseRecord
from reachsec.simulation.schedule import by_label, shown_by_meters

# What a plot calls one entry of each port of the schedule.
KINDS = {DISTURBANCES: "disturbance", SET_POINTS: "set point", FREE_COMMANDS: "command"}
# So many of those entries get a panel each, since they seldom share their units.
MOST_OWN_PANELS = 4


class SimulationResponse(Immutable):
    """The result of `simulate`. The summaries below are there even with ``record=False``.

    The signals that are arrays are deviations from the operating point. Those that are dicts are in
    the units of their ranges, as `simulate` takes them.

    Attributes
    ----------
    steps, trials : int
        The size of the run.
    alarm_rate : float
        The share of all samples that alarm.
    attack_alarm_rate : float or None
        That share from the start of the attack on; None if there was no attack.
    peak_states : ndarray
        The largest magnitude of each entry of x.
    """

    def __init__(
        self, experiment: Experiment, trials: int, summary: Summary, record: Record, noise: Noise
    ) -> None:
        self.steps = experiment.steps
        self.trials = trials
        self.alarm_rate = summary.alarms / (self.steps * trials)
        self.peak_states = summary.peak_states
        attack_start = None
        attack_alarm_rate = None
        if experiment.attack is not None:
            attack_start = experiment.attack.start
            attacked_samples = (self.steps - attack_start) * trials
            attack_alarm_rate = summary.alarms_under_attack / attacked_samples
        self.attack_alarm_rate = attack_alarm_rate

        self._attack_start = attack_start
        # The user's attack, detector and python-control system are not kept. They may be changed
        # after the run, and need not pickle.
        self._threshold = experiment.detector.threshold
        self._loop = experiment.process.loop
        self._true_plant = experiment.process.plant
        self._state_labels = experiment.process.state_labels
        self._has_error = experiment.process.has_error
        self._start = experiment.start
        self._schedule = experiment.schedule
        self._plant = experiment.detector.observer.plant
        self._summary = summary
        self._record = record
        self._noise_source = noise

    @property
    def states(self) -> Array:
        """The plant's state x, as (signal, trial, time)."""
        return self._read("states")

    @property
    def errors(self) -> Array:
        """The estimation error e, as (signal, trial, time)."""
        self._require_record("errors")
        self._require_error()
        return self._read("errors")

    @property
    def residuals(self) -> Array:
        """The residual r, as (signal, trial, time)."""
        return self._read("residuals")

    @property
    def attacks(self) -> Array:
        """The injection δ, as (signal, trial, time)."""
        return self._read("attacks")

    @property
    def actuator_attacks(self) -> Array:
        """What is added to u, as (signal, trial, time)."""
        return self._read_or_zeros(ACTUATOR_ATTACK, self._plant.ninputs, float)

    @property
    def inputs(self) -> Array:
        """The input that the plant gets, with its disturbances, as (signal, trial, time)."""
        self._require_record("inputs")
        return _time_last(self._inputs)

    @property
    def disturbances(self) -> dict[str, Array]:
        """Each disturbance by label, as (trial, time). It is absolute with an operating point."""
        return self._by_label(DISTURBANCES)

    @property
    def meters(self) -> dict[str, Array]:
        """What each meter showed, as `disturbances`. An honest one shows its disturbance."""
        self._require_record("meters")
        disturbances = self._scheduled(DISTURBANCES)
        forged = self._read_or_zeros(FORGED_METERS, 0, float)
        return shown_by_meters(self._plant, self._loop.bounded_inputs, disturbances, forged)

    @property
    def set_points(self) -> dict[str, Array]:
        """Each set point that was given, as `disturbances`. A reference is a deviation."""
        return self._by_label(SET_POINTS)

    @property
    def commands(self) -> dict[str, Array]:
        """The commands that a worst case gave for `Controller.unknown`, as `disturbances`.

        The command to an input that has no value in the operating point is a deviation. Under any
        other controller the dict is empty, and `inputs` shows what it did.
        """
        return self._by_label(FREE_COMMANDS)

    @property
    def outputs(self) -> Array:
        """The true output, as (signal, trial, time).

        It is without δ, and has only that part of η which is the plant's ``output_noise``.
        """
        self._require_record("outputs")
        return _time_last(self._outputs)

    @property
    def process_noise(self) -> Array:
        """The noise v, as (signal, trial, time)."""
        self._require_record("process_noise")
        return _time_last(self._noise.process)

    @property
    def sensor_noise(self) -> Array:
        """The noise η, as (signal, trial, time)."""
        self._require_record("sensor_noise")
        return _time_last(self._noise.sensor)

    @property
    def statistic(self) -> Array:
        """The detector's statistic, as (trial, time)."""
        return self._read("statistic")

    @property
    def alarms(self) -> Array:
        """Whether the detector or a limit alarm is on, as (trial, time)."""
        return self._read("alarms")

    @property
    def limit_alarms(self) -> Array:
        """Whether each limit alarm is on, as (alarm, trial, time)."""
        return self._read_or_zeros("limit_alarms", 0, bool)

    @property
    def time(self) -> Array:
        """The time of each sample."""
        return locked(sample_times(self._plant, self.steps))

    @property
    def peak_errors(self) -> Array:
        """The largest magnitude of each entry of e."""
        self._require_error()
        return locked(self._summary.peak_errors)

    @property
    def rms_errors(self) -> Array:
        """The root mean square of each entry of e."""
        self._require_error()
        return locked(np.sqrt(self._summary.squared_errors / (self.steps * self.trials)))

    def _require_record(self, name: str) -> None:
        if not self._record:
            raise ModelError(f"{name} was not recorded; simulate with record=True")

    def _require_error(self) -> None:
        if not self._has_error:
            raise ModelError(NO_ERROR)

    def _read(self, name: str) -> Array:
        """Return a recorded signal, with time as its last axis."""
        self._require_record(name)
        return _time_last(self._record[name])

    def _read_or_zeros(self, name: str, size: int, dtype: type) -> Array:
        """Return a signal that is recorded only if the loop has it, and is otherwise zero."""
        if self._record and name not in self._record:
            return locked(np.zeros((size, self.trials, self.steps), dtype))
        return self._read(name)

    def _by_label(self, name: str) -> dict[str, Array]:
        """Return a port of the schedule in the form that a user gets."""
        self._require_record(name)
        return by_label(self._schedule.channels[name], self._scheduled(name))

    def _scheduled(self, name: str) -> Array:
        """Return the deviations at a port of the schedule, as (entry, trial, time)."""
        if name not in self._schedule.records:
            return np.zeros((0, self.trials, self.steps))
        return _time_last(self._schedule.stretch(name, 0, self.steps, slice(0, self.trials)))

    # To save memory, the next three signals are not recorded, but worked out when asked for. Each
    # is (time, signal, trial).

    @property
    @cached
    def _noise(self) -> NoiseRecord:
        return self._noise_source.whole(self.steps)

    @property
    @cached
    def _inputs(self) -> Array:
        """The inputs, from running the observer and controller again on the recorded residuals."""
        loop = self._loop
        ranges = self._plant.signals.ranges
        batches = self._noise_source.batches()
        first_states = np.hstack([self._start.first_states(batch) for batch in batches])
        stepper = Stepper(loop, first_states, ranges)

        recorded_ports = [port.name for port in attacker_ports(loop)]
        all_trials = slice(0, self.trials)
        inputs = np.zeros((self.steps, self._true_plant.ninputs, self.trials))
        with np.errstate(all="ignore"):
            for index, residual in enumerate(self._record["residuals"]):
                stepper.values["residual"] = residual
                recorded = {name: self._record[name][index] for name in recorded_ports}
                stepper.drive(recorded | self._schedule.at(index, all_trials))
                inputs[index] = stepper.read(loop.signals["applied"])
                stepper.advance(["estimate", "controller"])
        # The command plus its excess may be outside the range by rounding.
        of_model = inputs[:, : len(ranges)]
        of_model.clip(ranges[:, :1], ranges[:, 1:], out=of_model)
        return inputs

    @property
    @cached
    def _outputs(self) -> Array:
        """The outputs. Those of a python-control system were recorded, as they need its code."""
        plant = self._true_plant
        with np.errstate(all="ignore"):
            if "outputs" in self._record:
                outputs = self._record["outputs"]
            else:
                outputs = plant.C @ self._record["states"] + plant.D @ self._inputs
            if not plant.output_noise.any():
                return outputs
            return outputs + self._noise_source.of_outputs(self._noise.sensor)

    def plot(
        self, trial: int = 0, ax: Sequence[Axes] | None = None, *, of: str = "error"
    ) -> ControlPlot:
        """Draw one trial: its errors, above the statistic with its threshold and alarms.

        Between the two is a panel for each disturbance with its forged meter, each set point and
        each command of an unknown controller that leaves the operating point. They are in the units
        of their ranges. If there are more than four, each kind shares a panel, in deviations.

        Parameters
        ----------
        trial : int
            Which trial to draw.
        ax : sequence of matplotlib.axes.Axes, optional
            Where to draw; a new figure by default. A pair gets only the first and the last panel.
        of : {"error", "state"}
            Which signal to draw in the upper panel. Where the error has no meaning, it is the
            state.
        """
        of = checks.as_signal(of) if self._has_error else "state"
        statistic = statistic_of(self._detection(), trial)
        values, labels = self._signal(of)
        panels = [series.Panel(of, values[:, int(trial)], labels)]
        is_pair_of_axes = np.array(ax, dtype=object).size == 2
        if not is_pair_of_axes:
            panels += self._service_panels(int(trial))
        # An attack from the very first sample needs no mark.
        start_time = self.time[self._attack_start] if self._attack_start else None
        time_name = time_label(self._plant.dt)
        return series.history(self.time, time_name, panels, statistic, ax, start_time)

    def _service_panels(self, trial: int) -> list[series.Panel]:
        """Return the panels of one trial's disturbances, set points and commands that move."""
        meters = self.meters
        own_panels = []
        shared_panels = []
        for name, kind in KINDS.items():
            signals = self._by_label(name)
            deviations: dict[str, Array] = {}
            for label, _, level in self._schedule.channels[name]:
                lines = {label: signals[label][trial]}
                is_metered = name == DISTURBANCES and label in meters
                if is_metered and not np.array_equal(meters[label][trial], lines[label]):
                    lines[f"meter of {label}"] = meters[label][trial]
                if any((line != level).any() for line in lines.values()):
                    own_panels.append(_held_panel(kind, lines))
                    deviations |= {title: line - level for title, line in lines.items()}
            if deviations:
                shared_panels.append(_held_panel(f"{kind}, as deviation", deviations))
        return own_panels if len(own_panels) <= MOST_OWN_PANELS else shared_panels

    def plot_cloud(
        self,
        dims: SignalKeys | None = None,
        ax: Axes | None = None,
        *,
        bound: Ellipsoid | ReachableSet | None = None,
        of: str = "error",
        label: str | None = "simulated",
        **style: Any,
    ) -> ControlPlot:
        """Draw the samples of all trials, from the start of the attack on, over a bound.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes if they show these coordinates.
        bound : Ellipsoid or ReachableSet, optional
            A set to draw with them.
        of : {"error", "state"}
            Which signal to draw.
        label : str, optional
            The legend entry.
        **style
            Properties of the markers, such as ``color``.
        """
        values, labels = self._signal(of)
        plane = plane_of(dims, labels)
        if bound is not None:
            if not isinstance(bound, Ellipsoid | ReachableSet) or len(bound.labels) != len(labels):
                raise ModelError(
                    f"bound must be an Ellipsoid or ReachableSet in {len(labels)} dimensions"
                )
            order = self._plant.axes.states.order(bound.labels, "bound")
            plane_of_bound = [order[index] for index in plane] if order else list(plane)
            ax = bound.plot(plane_of_bound, ax, label="bound").axes[0, 0]
        attacked_samples = values[plane, :, self._attack_start :]
        points = _thinned(attacked_samples.reshape(len(plane), -1))
        return regions.cloud(points, [labels[index] for index in plane], ax, label, style)

    def to_pandas(self) -> Any:
        """Return a `pandas.DataFrame` with a row for each trial and sample.

        Each column has the units of its attribute. So `disturbances`, `meters`, `set_points` and
        `commands` are in those of their ranges, under headings such as ``disturbance_load``,
        ``meter_load``, ``set_point_level`` and ``command_pump``.

        Without a record, return the summaries with a row for each state.
        """
        states = self._state_labels
        if not self._record:
            columns: list[tuple[str, Any]] = [("state", states), ("peak_state", self.peak_states)]
            if self._has_error:
                columns += [("peak_error", self.peak_errors), ("rms_error", self.rms_errors)]
            return data_frame(columns)

        sensors = self._plant.axes.outputs.labels
        labels_by_signal = {"states": states}
        if self._has_error:
            labels_by_signal["errors"] = derived_labels("e", states)
        labels_by_signal["residuals"] = derived_labels("r", sensors)
        labels_by_signal["attacks"] = derived_labels("delta", sensors)
        for port in attacker_ports(self._loop):
            if port.name != FORGED_METERS:
                labels = derived_labels(port.wording.symbol, self._plant.axes.inputs.labels)
                labels_by_signal[port.name] = labels
        if "limit_alarms" in self._record:
            labels_by_signal["limit_alarms"] = numbered("limit_alarm", len(self.limit_alarms))

        columns = columns_of(self._detection())
        for name, labels in labels_by_signal.items():
            columns += zip(labels, self._read(name).reshape(len(labels), -1), strict=True)
        signals_by_prefix = {
            "disturbance": self.disturbances,
            "meter": self.meters,
            "set_point": self.set_points,
            "command": self.commands,
        }
        for prefix, signals in signals_by_prefix.items():
            columns += [(f"{prefix}_{label}", values.ravel()) for label, values in signals.items()]
        return data_frame(columns)

    def _detection(self) -> DetectorResponse:
        dt = self._plant.dt
        return DetectorResponse(self.time, self.statistic, self.alarms, self._threshold, dt)

    def _signal(self, of: str) -> tuple[Array, Labels]:
        """Return the errors or the states, as the user asks, with the labels of the states."""
        values = self.errors if checks.as_signal(of) == "error" else self.states
        return values, self._state_labels

    def __repr__(self) -> str:
        return (
            f"<SimulationResponse: trials={self.trials}, steps={self.steps}, "
            f"alarm_rate={self.alarm_rate:.4g}>"
        )


def _held_panel(name: str, lines: dict[str, Array]) -> series.Panel:
    """Return a panel of signals, each as (time,), whose values hold from one sample to the next."""
    return series.Panel(name, np.array(list(lines.values())), list(lines), is_held=True)


def _time_last(signal: Array) -> Array:
    """Return a read-only view of a record, with time as the last axis and not the first."""
    return locked(np.moveaxis(signal, 0, -1))


# A larger cloud is thinned to this many points.
CLOUD_POINTS = 20_000
# Its outermost point in each of this many directions is always drawn too.
CLOUD_DIRECTIONS = 32


def _thinned(points: Array) -> Array:
    """Return few enough of some points, as (coordinate, point), to draw quickly."""
    count = points.shape[1]
    if count <= CLOUD_POINTS:
        return points
    angles = np.arange(CLOUD_DIRECTIONS) * 2 * np.pi / CLOUD_DIRECTIONS
    unit_normals = np.column_stack([np.cos(angles), np.sin(angles)])[:, : len(points)]
    # The directions are spread evenly in the cloud's own scale, whatever the units are.
    normals = unit_normals / (points.std(axis=1) + 1e-300)
    outermost = [np.argmax(normal @ points) for normal in normals]
    sample = np.random.default_rng(0).choice(count, CLOUD_POINTS)
    return points[:, np.concatenate([sample, outermost])]
