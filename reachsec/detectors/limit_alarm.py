"""High and low alarms on inputs, readings, or an observer's estimate."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import control
import numpy as np

from reachsec.base import checks
from reachsec.base.immutable import Immutable, replaced
from reachsec.base.labels import listing
from reachsec.base.types import Array, Interval
from reachsec.detectors.calibration import require_length
from reachsec.detectors.response import DetectorResponse
from reachsec.errors import ModelError
from reachsec.logs.filtering import fixed_gain_estimates
from reachsec.logs.gaps import recorded
from reachsec.logs.reading import Log, LogLike, empty_rows, read_log
from reachsec.logs.screening import without_glitches
from reachsec.models.loop import Band
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant, plant_log
from reachsec.models.systems import agree
from reachsec.numerics.linear_map import CANCELLED, LinearMap

Limits: TypeAlias = dict[str, tuple[float | None, float | None]]


class LimitAlarm(Immutable):
    """Alarms at each sample at which a signal is outside its levels.

    Parameters
    ----------
    limits : dict
        ``{label: (low, high)}``, with None for an open side. The labels are those of inputs, for
        the clipped command, and of outputs, for the reading. The levels are absolute if the plant
        has an operating point.
    observer : LuenbergerObserver, optional
        With one, the labels are those of states and outputs, and mean its estimate of them. A gain
        of zero makes it a copy of the model that runs on the commands.

    Attributes
    ----------
    observer : LuenbergerObserver or None
        The observer.
    """

    def __init__(
        self, limits: Mapping[Any, Interval], observer: LuenbergerObserver | None = None
    ) -> None:
        if not isinstance(limits, Mapping):
            raise ModelError(f"limits must be {{label: (low, high)}}, got {limits!r:.60}")
        if observer is not None:
            checks.as_instance(observer, "observer", LuenbergerObserver)
        self.observer, found = observer, {}
        for key, pair in limits.items():
            label, (low, high) = self._label(key), checks.as_interval(pair, f"limits[{key!r}]")
            if label in found or low == high:
                raise ModelError(f"limits: {label!r} is named twice, or its levels are equal")
            found[label] = low, high
        found = {label: ends for label, ends in found.items() if np.isfinite(ends).any()}
        if not found:
            raise ModelError("limits must hold at least one finite level")
        self._labels, self._ends = tuple(found), np.array([*found.values()])
        if observer is not None:
            for label, ends in self.limits.items():
                deviations(observer.plant, label, ends)

    def _label(self, key: Any) -> str:
        if self.observer is None:
            if not isinstance(key, str):
                raise ModelError(f"limits must name inputs or readings by label, got {key!r}")
            return key
        row = self.observer.plant.signals.row(key, "limits")
        if row.label in self.observer.plant.input_labels and not row.state.any():
            raise ModelError(
                f"limits: {key!r} is an input, which an observer does not estimate; put it in a "
                "LimitAlarm without one"
            )
        return row.label

    @property
    def limits(self) -> Limits:
        """The levels, by label."""
        pairs = zip(self._labels, self._ends, strict=True)
        return {label: checks.open_ended(*ends) for label, ends in pairs}

    def monitor(self, log: LogLike) -> DetectorResponse:
        """Run the alarm over a log, and keep its time stamps.

        The statistic is how far the worst signal is beyond its level, in its own units, and the
        threshold is 0. An observer starts at the operating point, and predicts through gaps.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `LuenbergerObserver.residuals`. It needs only the columns that the alarm reads.
        """
        table, values = self._watched(log, for_a_fit=False)
        statistic = _beyond(values, self._ends)
        return DetectorResponse(table.stamps, statistic, statistic > 0, 0.0, table.dt)

    def calibrate(self, log: LogLike, false_alarm_rate: float) -> Self:
        """Return this alarm with the levels that an attack-free log leaves at a given rate.

        An open side stays open, and each signal gets an equal share of the rate. With an observer,
        a signal's levels are scaled about the operating point. Without, each side gets a share.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `monitor`. It should hold the loads and set points that the plant really has.
        false_alarm_rate : float
            The share of the log's samples that alarm.
        """
        rate = checks.as_share(false_alarm_rate, "false_alarm_rate")
        values = self._watched(log, for_a_fit=True)[1]
        values = values[~empty_rows(values)]
        require_length(len(values), rate, None)

        def alarms(share: float) -> int:
            return int(np.sum(_beyond(values, self._leaving(values, share)) > 0))

        low, high = 0.0, rate
        while high - low > 0.1 / len(values):
            middle = (low + high) / 2
            low, high = (low, middle) if alarms(middle) > rate * len(values) else (middle, high)
        ends = self._leaving(values, high if alarms(high) <= rate * len(values) + 0.5 else low)
        for label, (least, most), level in zip(self._labels, ends, self._levels, strict=True):
            if not (least < level < most if self.observer else least < most):
                raise ModelError(
                    f"log: {label!r} never varies, or stays on one side of the operating point, "
                    "so it gives no level; log it for longer"
                )
        return replaced(self, _ends=ends)

    def _leaving(self, values: Array, share: float) -> Array:
        """The levels beyond which each signal, or without an observer each side, has a share."""
        if self.observer is None:
            low, high = (
                sign * np.nanquantile(sign * values, 1 - share, axis=0, method="higher")
                for sign in (-1, 1)
            )
            return np.where(np.isfinite(self._ends), np.c_[low, high], self._ends)
        rooms = self._ends - self._levels[:, None]
        used = ((values - self._levels)[..., None] / rooms).max(2)
        scales = np.nanquantile(used, 1 - share, axis=0, method="higher") * (1 + 1e-9)
        return self._levels[:, None] + np.where(np.isinf(rooms), 1, scales[:, None]) * rooms

    @property
    def _levels(self) -> Array:
        signals = self.observer and self.observer.plant.signals
        return np.array([signals.level(x, "limits") if signals else 0.0 for x in self._labels])

    @property
    def _rows(self) -> tuple[Array, Array]:
        assert self.observer is not None
        rows = [self.observer.plant.signals.row(label, "limits") for label in self._labels]
        return np.array([row.state for row in rows]), np.array([row.input for row in rows])

    def _watched(self, log: LogLike, for_a_fit: bool) -> tuple[Log, Array]:
        """The log, and the signals with time down the rows."""
        if self.observer is None:
            table = read_log(log, self._labels, (), None)
            table = without_glitches(table) if for_a_fit else table
            return table, table.inputs
        model, read = self.observer.plant.realisation, np.flatnonzero(self.observer.gain.any(0))
        table = plant_log(self.observer.plant, log, read)
        record = recorded(without_glitches(table) if for_a_fit else table)
        L, C, D = self.observer.realised_gain[:, read], model.C[read], model.D[read]
        estimates = fixed_gain_estimates(model.F, model.G, C, D, L, record)
        H, direct = self._rows
        values = estimates @ model.coordinates.rows(H).T + record.inputs @ direct.T
        return table, values[record.rows] + self._levels

    @property
    def alarm_sys(self) -> control.NonlinearIOSystem:
        """The alarm as a system with the outputs ``statistic`` and ``alarm`` (0 or 1).

        With an observer, its inputs are (u, ȳ) as deviations, and its state is the estimate.
        Without, its inputs are the labelled signals, in the units of `limits`.
        """
        ends = self._ends - self._levels[:, None]
        if self.observer is None:
            linear = control.ss([], [], [], np.eye(len(ends)), None, inputs=list(self._labels))
        else:
            own, (H, direct) = self.observer.sys, self._rows
            D = np.pad(direct, [(0, 0), (0, self.observer.plant.noutputs)])
            labels = {"inputs": own.input_labels, "states": own.state_labels}
            linear = control.ss(own.A, own.B, H, D, own.dt, remove_useless_states=False, **labels)

        def judged(t: float, x: Array, u: Array, params: object) -> Array:
            (statistic,) = _beyond((linear.C @ x + linear.D @ u)[None], ends)
            return np.array([statistic, statistic > 0])

        return control.nlsys(
            (lambda t, x, u, params: linear.A @ x + linear.B @ u) if linear.nstates else None,
            judged,
            inputs=linear.input_labels,
            outputs=["statistic", "alarm"],
            states=linear.state_labels or None,
            dt=linear.dt,
            name="limit_alarm",
        )

    def __repr__(self) -> str:
        levels = ", ".join(
            f"{low:.6g} <= " * bool(low > -np.inf) + label + f" <= {high:.6g}" * bool(high < np.inf)
            for label, (low, high) in zip(self._labels, self._ends, strict=True)
        )
        return f"<{type(self).__name__}: {levels}{', as estimated' * bool(self.observer)}>"


def deviations(plant: Plant, label: str, levels: Interval) -> tuple[float, float]:
    """An alarm's levels from the operating point, which must lie between them."""
    (low, high), level = checks.as_interval(levels, "limits"), plant.signals.level(label, "alarms")
    if not low < level < high:
        advice = "" if plant.signals.has_operating_point else "; give the plant an operating_point"
        raise ModelError(
            f"the alarm's levels for {label!r}, ({low:g}, {high:g}), exclude the operating point, "
            f"{level:g}, so it would be on at rest{advice}"
        )
    return low - level, high - level


def _beyond(values: Array, ends: Array) -> Array:
    """How far the worst signal of each row is outside its levels. It is NaN if none is known."""
    return np.fmax.reduce(np.maximum(ends[:, 0] - values, values - ends[:, 1]), axis=1)


# What limit alarms add to a loop: further observers, and signals that must stay in a band.


class Watch(NamedTuple):
    """Some alarms, the gains of the observers that they add, and the bands of each."""

    alarms: tuple[LimitAlarm, ...] = ()
    copies: tuple[Array, ...] = ()
    bands: tuple[tuple[Band, ...], ...] = ()


def as_alarms(alarms: Any) -> tuple[LimitAlarm, ...]:
    """One alarm or several."""
    given = (
        ()
        if alarms is None
        else (alarms,)
        if isinstance(alarms, Mapping)
        else checks.as_items(alarms)
    )
    return tuple(checks.as_instance(alarm, "alarms", LimitAlarm) for alarm in given)


def watching(alarms: tuple[LimitAlarm, ...], observer: LuenbergerObserver) -> Watch:
    """The alarms beside a detector's observer. Those with one gain share their estimate."""
    plant, gains, bands = observer.plant, [observer.realised_gain], []
    for number, alarm in enumerate(alarms):
        estimate = None
        if alarm.observer is not None:
            _require_same(alarm.observer.plant, plant)
            gain = alarm.observer.realised_gain
            gains += [] if any(np.array_equal(gain, other) for other in gains) else [gain]
            index = next(i for i, other in enumerate(gains) if np.array_equal(gain, other))
            estimate = f"estimate {index - 1}" if index else "estimate"
        bands.append(
            tuple(
                Band(
                    f"alarm {number} on {x}",
                    _signal(plant, x, estimate),
                    *deviations(plant, x, ends),
                )
                for x, ends in alarm.limits.items()
            )
        )
    return Watch(alarms, tuple(gains[1:]), tuple(bands))


def _signal(plant: Plant, label: str, estimate: str | None) -> LinearMap:
    if estimate is not None:
        row = plant.signals.row(label, "alarms")
        state = plant.realisation.coordinates.rows(row.state[None])
        return LinearMap(1, {estimate: state, "clipped": row.input[None]}, CANCELLED)
    found = [
        LinearMap(1, {name: np.eye(len(axis.labels))[[axis.labels.index(axis.own(label))]]})
        for name, axis in (("clipped", plant.axes.inputs), ("reading", plant.axes.outputs))
        if axis.own(label) in axis.labels
    ]
    if len(found) != 1:
        raise ModelError(
            f"alarms: {label!r} is {'both an input and a reading' if found else 'unknown'}; use "
            f"one of {listing(plant.input_labels + plant.output_labels)}, or give the alarm an "
            "observer to watch a state"
        )
    return found[0]


def _require_same(other: Plant, plant: Plant) -> None:
    same = {
        "labels": [x.labels for x in other.axes] == [x.labels for x in plant.axes],
        "matrices": all(np.array_equal(getattr(other, x), getattr(plant, x)) for x in "FGCD"),
        "sample time": agree(other.dt, plant.dt),
        "operating point": other.operating_point == plant.operating_point,
    }
    for part in (part for part, agrees in same.items() if not agrees):
        raise ModelError(
            f"alarms: an alarm has an observer of another plant, which differs in its {part}; "
            "build it on the detector's plant"
        )
