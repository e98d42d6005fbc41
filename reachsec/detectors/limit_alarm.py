"""Limit alarms: high and low levels on inputs, readings, or an observer's estimate.

A detector tests the residual, but a limit alarm tests a signal itself, as a plant's operators do.
Its *levels* are absolute if the plant has an operating point, and an open side is held as infinite.
Its statistic is how far the worst signal is beyond its level.

`LimitAlarm` runs over logs by itself. For bounds and simulations, `loop_alarms` puts it in a loop.
"""

from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import control
import numpy as np

from reachsec.base import checks
from reachsec.base.immutable import Immutable, locked, replaced
from reachsec.base.labels import numbered
from reachsec.base.types import Array, Interval
from reachsec.detectors.alarm_system import Judgement, alarm_system
from reachsec.detectors.calibration import require_length, warn_if_rate_in_doubt
from reachsec.detectors.response import DetectorResponse, LimitAlarmResponse, gaps_of
from reachsec.errors import ModelError, SolverError, warn
from reachsec.logs.beyond_model import Comparison
from reachsec.logs.fixed_gain import FixedGainObserver
from reachsec.logs.gaps import record_of
from reachsec.logs.reading import Log, LogLike, LogOrRuns, read_log
from reachsec.logs.run_lists import require_one_run
from reachsec.logs.screening import screen_log, without_glitches
from reachsec.logs.sparse_columns import warn_if_sparse
from reachsec.logs.start_up import start_up_samples
from reachsec.logs.stationarity import warn_if_signals_change
from reachsec.logs.tables import empty_rows
from reachsec.models.observer import LuenbergerObserver, expectation
from reachsec.models.plant import Plant, plant_log
from reachsec.models.plant_logs import known_model, logged_sensors
from reachsec.models.systems import state_space
from reachsec.numerics.bisection import bisect
from reachsec.numerics.matrices import is_definite
from reachsec.plotting.series import Panel

Limits: TypeAlias = dict[str, tuple[float | None, float | None]]

# A calibration keeps a log's start-ups unless they widen a margin by more than this factor.
TOLERATED_WIDENING = 1.05


class LimitAlarm(Immutable):
    """Alarms at each sample at which a signal is outside its levels.

    Parameters
    ----------
    limits : dict
        ``{label: (low, high)}``, with None for an open side. The labels are those of inputs, for
        the clipped command or the meter, and of outputs, for the reading. The levels are absolute
        if the plant has an operating point. Without an observer the alarm knows no ranges, so when
        it runs by itself, give it the commands as they were clipped.
    observer : LuenbergerObserver, optional
        With one, the labels are those of states and outputs, and mean its estimate of them. A gain
        of zero makes it a copy of the model that runs on the commands and the meters. To be
        analysed or simulated, it must be of the detector's plant, with the same operating point and
        ranges. To leave out a meter, name it in that plant's ``disturbances`` instead.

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
        self.observer = observer

        levels: dict[str, tuple[float, float]] = {}
        for key, pair in limits.items():
            label = self._checked_label(key)
            low, high = checks.as_interval(pair, f"limits[{key!r}]")
            if label in levels or low == high:
                raise ModelError(f"limits: {label!r} is named twice, or its levels are equal")
            levels[label] = (low, high)
        # A signal with two open sides can never alarm, so it is dropped.
        levels = {label: pair for label, pair in levels.items() if np.isfinite(pair).any()}
        if not levels:
            raise ModelError("limits must hold at least one finite level")
        self._labels = tuple(levels)
        self._levels = np.array(list(levels.values()))  # as (signal, 2), for low and high

        if observer is not None:
            # Refuse now an alarm that would be on at rest.
            for label, pair in self.limits.items():
                levels_as_deviations(observer.plant, label, pair)

    def _checked_label(self, key: Any) -> str:
        """Return the label of the signal that a key of `limits` names."""
        if self.observer is None:
            if not isinstance(key, str):
                raise ModelError(f"limits must name inputs or readings by label, got {key!r}")
            return key
        row = self.observer.plant.signals.row(key, "limits")
        if row.label in (self.observer.plant.disturbances or ()):
            raise ModelError(
                f"limits: the disturbance {key!r} has no meter, and an observer does not estimate "
                "it; watch a state or an output that it moves"
            )
        if self.observer.plant.signals.is_input(row):
            raise ModelError(
                f"limits: {key!r} is an input, which an observer does not estimate; put it in a "
                "LimitAlarm without one"
            )
        return row.label

    @property
    def limits(self) -> Limits:
        """The levels, by label."""
        labelled_levels = zip(self._labels, self._levels, strict=True)
        return {label: checks.open_ended(low, high) for label, (low, high) in labelled_levels}

    def monitor(self, log: LogLike) -> DetectorResponse:
        """Run the alarm over a log, and keep its time stamps.

        The statistic is how far the worst signal is beyond its level, in its own units, and the
        threshold is 0. An observer starts at the operating point, and predicts through gaps.
        The response's `unjudged` counts the samples for which the log lacks what the alarm reads,
        and those in which the estimate is still in doubt. No alarm depends on later rows.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `LuenbergerObserver.residuals`. It needs only the columns that the alarm reads.
        """
        require_one_run(log, "monitor")
        table = self._read(log)
        if self.observer is None:
            deviations = table.inputs
            is_unsure = np.zeros(len(deviations), dtype=bool)
        else:
            record = record_of(table, hindsight=False)
            estimator = self._estimator(self._used_sensors)
            deviations = estimator.signals(record)[record.rows]
            nearest_margins = abs(self._margins).min(axis=1)
            is_unsure = estimator.is_unsure(record, nearest_margins)[record.rows]
        statistic = _worst_excess(deviations, self._margins)
        gaps = gaps_of(table, np.hstack([deviations, table.readings]), is_unsure)
        panels = self._panels(deviations)
        return LimitAlarmResponse(
            table.stamps, statistic, statistic > 0, 0.0, table.dt, gaps, panels
        )

    def _panels(self, deviations: Array) -> tuple[Panel, ...]:
        """Return a plot's panel for each column of `deviations`, with those that rang first."""
        lows, highs = self._margins.T
        has_rung = ((deviations < lows) | (deviations > highs)).any(axis=0)
        signals = locked((deviations + self._operating_values).T)
        source = "as logged" if self.observer is None else "as estimated"
        panels = []
        for index in np.argsort(~has_rung, kind="stable"):
            levels = [level for level in self._levels[index] if np.isfinite(level)]
            panels.append(Panel(self._labels[index], signals[index, None], [source], levels))
        return tuple(panels)

    def calibrate(self, log: LogOrRuns, false_alarm_rate: float) -> Self:
        """Return this alarm with the levels that an attack-free log leaves at a given rate.

        An open side stays open, and each signal gets an equal share of the rate. With an observer,
        a signal's levels are scaled about the operating point. Without one, each side of a signal
        gets an equal share.

        With an observer, a cold start does not widen the levels. Where the log's readings show one,
        its rows are left out until the plant has come to its usual range and the observer has
        caught up, so the alarm may ring in them. Without an observer every row counts.

        There is a warning if the log changes along its length, or if its readings are far beyond
        what the noise and the disturbances of the observer's model allow.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData, or a list of them
            As for `monitor`. It should hold the loads and set points that the plant really has. A
            list holds separate runs, in each of which the observer starts afresh.
        false_alarm_rate : float
            The share of the log's samples that alarm.
        """
        rate = checks.as_share(false_alarm_rate, "false_alarm_rate")
        if self.observer is None:
            table = without_glitches(self._read(log))
            levels = self._levels_for_rate(table.inputs, rate)
            warn_if_signals_change(table)
            return replaced(self, _levels=levels)

        table, sensors = _read_for_calibration(self.observer, log, self._used_sensors)
        levels = self._levels_in_service(table, sensors, rate)
        _warn_if_model_in_doubt(self.observer, table, sensors)
        return replaced(self, _levels=levels)

    def _levels_in_service(self, table: Log, sensors: Array, rate: float) -> Array:
        """Return the levels of an estimate for a rate, without start-ups that widen them."""
        record = record_of(table)
        estimator = self._estimator(sensors)
        deviations = estimator.signals(record)[record.rows]
        levels = self._levels_for_rate(deviations, rate)
        is_starting = start_up_samples(estimator, record)[record.rows]
        if not is_starting.any():
            return levels

        try:
            in_service = self._levels_for_rate(deviations[~is_starting], rate)
        except ModelError:
            warn(
                "log starts far from the operating point, and the plant or the observer has not "
                f"settled in {is_starting.sum()} of {len(is_starting)} rows. The others are too "
                "few, so all were used, which may leave the levels too wide; log for longer"
            )
            return levels
        is_finite = np.isfinite(levels)
        margins = abs(levels - self._operating_values[:, None])[is_finite]
        margins_in_service = abs(in_service - self._operating_values[:, None])[is_finite]
        is_widened = margins > TOLERATED_WIDENING * margins_in_service
        return in_service if is_widened.any() else levels

    def _levels_for_rate(self, deviations: Array, rate: float) -> Array:
        """Return the levels, as (signal, 2), at which some rows alarm at a rate, or refuse them."""
        values = deviations[~empty_rows(deviations)] + self._operating_values
        require_length(len(values), rate, None)
        levels = self._levels_leaving(values, self._share_for_rate(values, rate))

        operating_values = self._operating_values
        for i, label in enumerate(self._labels):
            low, high = levels[i]
            is_usable = low < high if self.observer is None else low < operating_values[i] < high
            if not is_usable:
                raise ModelError(
                    f"log: {label!r} never varies, or stays on one side of the operating point, "
                    "so it gives no level; log it for longer"
                )
        return levels

    def _share_for_rate(self, values: Array, rate: float) -> float:
        """Return the share for `_levels_leaving` at which the whole alarm has a given rate.

        It is the rate itself if all signals alarm together, and less if they alarm apart.
        """
        allowed_alarms = rate * len(values)

        def alarm_count(share: float) -> int:
            levels = self._levels_leaving(values, share)
            return int(np.count_nonzero(_worst_excess(values, levels) > 0))

        def alarms_too_often(fraction_of_rate: float) -> bool:
            return alarm_count(fraction_of_rate * rate) > allowed_alarms

        # The search ends within a tenth of a sample. Its upper end is taken if the count there
        # is the allowed one, to the nearest whole number.
        bracket = bisect(alarms_too_often, 0.0, width=1.0, precision=0.1 / allowed_alarms)
        upper_share = float(bracket.high) * rate
        if alarm_count(upper_share) <= allowed_alarms + 0.5:
            return upper_share
        return float(bracket.low) * rate

    def _levels_leaving(self, values: Array, share: float) -> Array:
        """Return the levels, as (signal, 2), that leave a share of the values beyond them.

        With an observer each signal has that share, and without one each side of a signal has it.
        """
        if self.observer is None:
            lows = -_upper_quantiles(-values, share)
            highs = _upper_quantiles(values, share)
            return np.where(np.isfinite(self._levels), np.c_[lows, highs], self._levels)
        operating_values = self._operating_values
        margins = self._levels - operating_values[:, None]
        # This is how much of its margin each value uses, on whichever side it lies.
        used = ((values - operating_values)[..., None] / margins).max(axis=2)
        scales = _upper_quantiles(used, share) * (1 + 1e-9)  # so that rounding adds no alarm
        scales_by_side = np.where(np.isinf(margins), 1, scales[:, None])
        return operating_values[:, None] + scales_by_side * margins

    @property
    def _operating_values(self) -> Array:
        """Each signal's value at the operating point, or 0 if no observer gives a plant."""
        if self.observer is None:
            return np.zeros(len(self._labels))
        signals = self.observer.plant.signals
        return np.array([signals.level(label, "limits") for label in self._labels])

    @property
    def _margins(self) -> Array:
        """The levels less the `_operating_values`, as (signal, 2)."""
        if self.observer is None:
            return self._levels
        plant = self.observer.plant
        return np.array([levels_as_deviations(plant, *item) for item in self.limits.items()])

    @property
    def _output_matrices(self) -> tuple[Array, Array]:
        """H and J, for which an observer's watched signals are ``H x̂ + J u``, as deviations.

        The inputs u are those that the observer reads.
        """
        assert self.observer is not None
        signals = self.observer.plant.signals
        rows = [signals.row(label, "limits") for label in self._labels]
        H = np.array([row.state for row in rows])
        J = np.array([row.input[signals.is_known] for row in rows])
        return H, J

    @property
    def _used_sensors(self) -> Array:
        """The indices of the sensors that a log must hold for the observer, if there is one."""
        if self.observer is None:
            return np.zeros(0, dtype=int)
        plant = self.observer.plant
        used_sensors = np.flatnonzero(self.observer.gain.any(axis=0))
        if used_sensors.size or plant.signals.is_known.any():
            return used_sensors
        # A copy without commands or meters reads nothing, but something must give the rows.
        return np.arange(plant.noutputs)

    def _read(self, log: LogOrRuns) -> Log:
        """Return the columns of a log that the alarm reads."""
        if self.observer is None:
            # The signals are read as the log's inputs, since there is no plant to say which are.
            table = read_log(log, self._labels, (), None)
        else:
            table = plant_log(self.observer.plant, log, self._used_sensors)
        warn_if_sparse(table, inputs_may_be_readings=self.observer is None)
        return table

    def _estimator(self, sensors: Array) -> FixedGainObserver:
        """Return the observer for a log of some `sensors`, with the alarm's signals as its own."""
        assert self.observer is not None
        plant = self.observer.plant
        model = known_model(plant.signals, plant.realisation)
        C = model.C[sensors]
        D = model.D[sensors]
        L = self.observer.realised_gain[:, sensors]
        H, J = self._output_matrices
        return FixedGainObserver(model.F, model.G, C, D, L, model.coordinates.rows(H), J)

    @property
    def alarm_sys(self) -> control.NonlinearIOSystem:
        """The alarm as a system with the outputs ``statistic`` and ``alarm`` (0 or 1).

        With an observer, its inputs are those of ``observer.sys``, and its state is the estimate.
        It clips the commands to the plant's ``input_range``. Without one, its inputs are the
        labelled signals, in the units of `limits`. A sample with a NaN or an inf alarms, with a
        statistic of 1e100, and the observer predicts through it. So does one in which a meter that
        the observer reads is outside its range.
        """
        margins = self._margins

        def judge(memory: Array, signals: Array) -> Judgement:
            (statistic,) = _worst_excess(signals[None], margins)
            return Judgement(memory, statistic, statistic > 0)

        plant = None if self.observer is None else self.observer.plant
        return alarm_system(self._signal_system(), plant, judge, 0, "limit_alarm")

    def _signal_system(self) -> control.StateSpace:
        """Return the linear system from the inputs of `alarm_sys` to the watched signals."""
        count = len(self._labels)
        outputs = numbered("watched", count)
        if self.observer is None:
            matrices = [np.zeros((0, 0)), np.zeros((0, count)), np.zeros((count, 0)), np.eye(count)]
            return state_space(matrices, None, "signals", self._labels, outputs, ())
        observer_sys = self.observer.sys
        H, J = self._output_matrices
        D = np.pad(J, [(0, 0), (0, self.observer.plant.noutputs)])  # no reading enters directly
        return state_space(
            [observer_sys.A, observer_sys.B, H, D],
            observer_sys.dt,
            "signals",
            observer_sys.input_labels,
            outputs,
            observer_sys.state_labels,
        )

    def __repr__(self) -> str:
        parts = []
        for label, (low, high) in zip(self._labels, self._levels, strict=True):
            lower_side = f"{low:.6g} <= " if low > -np.inf else ""
            upper_side = f" <= {high:.6g}" if high < np.inf else ""
            parts.append(lower_side + label + upper_side)
        if self.observer is not None:
            parts.append("as estimated")
        return f"<{type(self).__name__}: {', '.join(parts)}>"


def _read_for_calibration(
    observer: LuenbergerObserver, log: LogOrRuns, used_sensors: Array
) -> tuple[Log, Array]:
    """Return a log without its glitches, and the indices of the sensors that it holds.

    A reading that the observer does not use still shows a cold start, or a model that is off. So it
    is read if it is there, but no message speaks of its rows.
    """
    plant = observer.plant
    sensors = np.union1d(used_sensors, np.flatnonzero(logged_sensors(plant.signals, log)))
    table = plant_log(plant, log, sensors)
    is_used = np.isin(sensors, used_sensors)
    used_part = table.with_sensors(is_used)
    warn_if_sparse(used_part)
    used_part = without_glitches(used_part)

    readings = np.empty(table.readings.shape)
    readings[:, is_used] = used_part.readings
    if not is_used.all():
        readings[:, ~is_used] = screen_log(table.with_sensors(~is_used), None).readings
    return table._replace(inputs=used_part.inputs, readings=readings), sensors


def _warn_if_model_in_doubt(observer: LuenbergerObserver, table: Log, sensors: Array) -> None:
    """Warn if a log of some `sensors` is far beyond an observer's model, or changes along it."""
    try:
        covariance = observer.residual_covariance[np.ix_(sensors, sensors)]
    except SolverError:
        return
    # An alarm needs no reading and no noise, but without them there is nothing to compare.
    if not (sensors.size and is_definite(covariance)):
        return
    expected = expectation(observer, sensors)
    record = expected.model.record(table)
    residuals = expected.model.residuals(record).values[record.rows]
    warn_if_rate_in_doubt(Comparison(expected, table, residuals))


def _worst_excess(values: Array, levels: Array) -> Array:
    """Return how far the worst signal of each row is beyond its levels, or NaN if none is known."""
    lows, highs = levels.T
    excesses = np.maximum(lows - values, values - highs)
    return np.fmax.reduce(excesses, axis=1)


def _upper_quantiles(values: Array, share: float) -> Array:
    """Return the value in each column that at most a share of its known values exceed."""
    return np.nanquantile(values, 1 - share, axis=0, method="higher")


# A level is moved out by this factor, so that the rounding of a command which is clipped right at
# that level is no alarm.
ROUNDING_ALLOWANCE = 1 + 1e-12


def levels_as_deviations(plant: Plant, label: str, levels: Interval) -> tuple[float, float]:
    """Return a signal's levels measured from the operating point, which must lie between them."""
    low, high = checks.as_interval(levels, "limits")
    operating_value = plant.signals.level(label, "alarms")
    if not low < operating_value < high:
        advice = "" if plant.signals.has_operating_point else "; give the plant an operating_point"
        raise ModelError(
            f"the alarm's levels for {label!r}, ({low:g}, {high:g}), exclude the operating point, "
            f"{operating_value:g}, so it would be on at rest{advice}"
        )
    low_margin = ROUNDING_ALLOWANCE * (low - operating_value)
    high_margin = ROUNDING_ALLOWANCE * (high - operating_value)
    return low_margin, high_margin


def as_alarms(alarms: Any) -> tuple[LimitAlarm, ...]:
    """Return a user's argument, which is None, one alarm or several, as a checked tuple."""
    if alarms is None:
        return ()
    # A dict of limits is refused as a whole, and not for its first key.
    items = (alarms,) if isinstance(alarms, Mapping) else checks.as_items(alarms)
    return tuple(checks.as_instance(alarm, "alarms", LimitAlarm) for alarm in items)
