"""The result of a simulation."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base import checks
from reachsec.base.immutable import Immutable, cached, locked
from reachsec.base.labels import derived, numbered, plane_of
from reachsec.base.tables import data_frame
from reachsec.base.types import Array, Labels, SignalKeys
from reachsec.detectors.response import DetectorResponse, columns_of, statistic_of, time_label
from reachsec.errors import ModelError
from reachsec.models.plant import sample_times
from reachsec.models.true_plant import NO_ERROR
from reachsec.numerics.linear_map import unstacked
from reachsec.plotting import regions, series
from reachsec.sets.ellipsoids.ellipsoid import Ellipsoid
from reachsec.sets.reachable_set import ReachableSet
from reachsec.simulation.experiment import Experiment, Histories, Summary
from reachsec.simulation.noise import Noise

# A larger cloud is thinned to this many points, and its outermost ones are always drawn.
CLOUD_POINTS = 20_000
CLOUD_DIRECTIONS = 32


def _recorded(name: str, doc: str) -> Any:
    def signal(self: "SimulationResponse") -> Array:
        if not self._record:
            raise ModelError(f"{name} was not recorded; simulate with record=True")
        if name == "errors":
            self._require_error()
        source = {"limit_alarms": np.zeros((self.steps, 0, self.trials), dtype=bool)} | self._record
        if name not in source:
            source = self._noise if name.endswith("noise") else self._derived
        return locked(np.moveaxis(source[name], 0, -1))

    return property(signal, doc=doc)


class SimulationResponse(Immutable):
    """The result of `simulate`. The summaries below are there even with ``record=False``.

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

    states = _recorded("states", "The plant's state x, as (signal, trial, time).")
    errors = _recorded("errors", "The estimation error e, as (signal, trial, time).")
    residuals = _recorded("residuals", "The residual r, as (signal, trial, time).")
    attacks = _recorded("attacks", "The injection δ, as (signal, trial, time).")
    actuator_attacks = _recorded(
        "actuator_attacks", "What is added to u, as (signal, trial, time)."
    )
    inputs = _recorded("inputs", "The input that the plant gets, as (signal, trial, time).")
    outputs = _recorded("outputs", "The true output, without η or δ, as (signal, trial, time).")
    process_noise = _recorded("process_noise", "The noise v, as (signal, trial, time).")
    sensor_noise = _recorded("sensor_noise", "The noise η, as (signal, trial, time).")
    statistic = _recorded("statistic", "The detector's statistic, as (trial, time).")
    alarms = _recorded("alarms", "Whether the detector or a limit alarm is on, as (trial, time).")
    limit_alarms = _recorded(
        "limit_alarms", "Whether each limit alarm is on, as (alarm, trial, time)."
    )

    def __init__(
        self, experiment: Experiment, trials: int, summary: Summary, record: Histories, noise: Noise
    ) -> None:
        detector, steps = experiment.detector, experiment.steps
        start = None if experiment.attack is None else experiment.attack.start
        self._plant, self._threshold = detector.observer.plant, detector.threshold
        self._start, self._record, self._source = start, record, noise
        self._experiment = dataclasses.replace(experiment, attack=None)
        self.steps, self.trials = steps, trials
        self.alarm_rate = summary.alarms / (steps * trials)
        self.attack_alarm_rate = (
            None if start is None else summary.alarms_under_attack / ((steps - start) * trials)
        )
        self.peak_states, self._summary = summary.peak_states, summary

    def _require_error(self) -> None:
        if not self._experiment.process.has_error:
            raise ModelError(NO_ERROR)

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

    @property
    @cached
    def _noise(self) -> Histories:
        return dict(
            zip(("process_noise", "sensor_noise"), self._source.whole(self.steps), strict=True)
        )

    @property
    @cached
    def _derived(self) -> Histories:
        """The inputs and outputs, which follow from the residuals, and so are not stored."""
        experiment, record, trials = self._experiment, self._record, self.trials
        first = np.hstack([experiment.first_states(batch) for batch in self._source.batches()])
        loop, values = experiment.loop, unstacked(first, experiment.loop.layout)
        inputs = np.zeros((self.steps, self._plant.ninputs, trials))
        added = record.get("actuator_attacks", inputs.copy())
        with np.errstate(all="ignore"):
            for k, r in enumerate(record["residuals"]):
                values["residual"] = r
                experiment.drive(values, None, trials)
                inputs[k] = loop.signals["clipped"](values, trials) + added[k]
                values = {x: loop.steps[x](values, trials) for x in ("estimate", "controller")}
            inputs = inputs.clip(*self._plant.signals.ranges.T[..., None])  # against rounding
            outputs = experiment.process.outputs(record["states"], inputs)
        return {
            "actuator_attacks": added,
            "inputs": inputs,
            "outputs": outputs,
        }

    @property
    def time(self) -> Array:
        """The time of each sample."""
        return locked(sample_times(self._plant, self.steps))

    def plot(
        self, trial: int = 0, ax: Sequence[Axes] | None = None, *, of: str = "error"
    ) -> ControlPlot:
        """Draw one trial: its errors, above the statistic with its threshold and alarms.

        Parameters
        ----------
        trial : int
            Which trial to draw.
        ax : pair of matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        of : {"error", "state"}
            Which signal to draw in the upper panel. Where the error has no meaning, it is the
            state.
        """
        of = checks.as_signal(of) if self._experiment.process.has_error else "state"
        statistic = statistic_of(self._detection(), trial)
        values, labels = self._signal(of)
        panel = series.Panel(of, values[:, int(trial)], labels)
        start = self.time[self._start] if self._start else None
        return series.history(self.time, time_label(self._plant.dt), [panel], statistic, ax, start)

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
            order = self._plant.axes.states.order(bound.labels, "bound") or range(len(labels))
            ax = bound.plot([order[i] for i in plane], ax, label="bound").axes[0, 0]
        points = _thinned(values[plane, :, self._start :].reshape(len(plane), -1))
        return regions.cloud(points, [labels[i] for i in plane], ax, label, style)

    def to_pandas(self) -> Any:
        """Return a `pandas.DataFrame` with a row for each trial and sample.

        Without a record, return the summaries with a row for each state.
        """
        states, sensors = self._experiment.process.state_labels, tuple(self._plant.output_labels)
        has_error = self._experiment.process.has_error
        if not self._record:
            summary: list[tuple[str, Any]] = [("state", states), ("peak_state", self.peak_states)]
            if has_error:
                summary += ("peak_error", self.peak_errors), ("rms_error", self.rms_errors)
            return data_frame(summary)
        columns = columns_of(self._detection())
        for labels, signal in (
            (states, self.states),
            *([(derived("e", states), self.errors)] if has_error else []),
            (derived("r", sensors), self.residuals),
            (derived("delta", sensors), self.attacks),
        ):
            columns += zip(labels, signal.reshape(len(labels), -1), strict=True)
        if "actuator_attacks" in self._record:
            labels = derived("a", tuple(self._plant.input_labels))
            columns += zip(labels, self.actuator_attacks.reshape(len(labels), -1), strict=True)
        if count := len(self.limit_alarms):
            columns += zip(
                numbered("limit_alarm", count), self.limit_alarms.reshape(count, -1), strict=True
            )
        return data_frame(columns)

    def _detection(self) -> DetectorResponse:
        dt = self._plant.dt
        return DetectorResponse(self.time, self.statistic, self.alarms, self._threshold, dt)

    def _signal(self, of: str) -> tuple[Array, Labels]:
        is_error = checks.as_signal(of) == "error"
        return self.errors if is_error else self.states, self._experiment.process.state_labels

    def __repr__(self) -> str:
        return (
            f"<SimulationResponse: trials={self.trials}, steps={self.steps}, "
            f"alarm_rate={self.alarm_rate:.4g}>"
        )


def _thinned(points: Array) -> Array:
    count = points.shape[1]
    if count <= CLOUD_POINTS:
        return points
    angles = np.arange(CLOUD_DIRECTIONS) * 2 * np.pi / CLOUD_DIRECTIONS
    normals = np.c_[np.cos(angles), np.sin(angles)][:, : len(points)] / (points.std(1) + 1e-300)
    outermost = [np.argmax(normal @ points) for normal in normals]
    return points[:, np.r_[np.random.default_rng(0).choice(count, CLOUD_POINTS), outermost]]
