"""The one screen of a log: glitches, and sensors that are stuck or interpolated."""

import numpy as np
import scipy.ndimage

from reachsec.base.types import EPS, Array, Labels
from reachsec.errors import warn
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record, runs_of
from reachsec.logs.reading import Log

# A glitch is this many robust deviations out, for at most this many samples in a row.
FAR, BRIEF = 8.0, 5
# A value this many times further out than a signal ever goes is a sentinel, whatever the model.
ABSURD = 30.0
MOST_ROUNDS = 12
# A run of repeats is suspect if chance would give one in fewer than this share of logs.
CHANCE = 1e-3
# A reading is noisy if it turns this often, and coarse if it dithers in this share of its moves.
TURNS, DITHER = 0.02, 0.1
ROWS_IN_A_MESSAGE = 8


def screened(log: Log, model: Filter | None) -> Log:
    """The log with NaN for all that is no measurement, and a warning that says where that is.

    Without a model, it leaves out whatever may be a glitch, and says nothing.
    """
    frozen = np.column_stack([_frozen(y) for y in log.readings.T])
    lost = np.zeros(log.inputs.shape, dtype=bool)
    for flags, u in zip(lost.T, log.inputs.T, strict=True):
        flags[:] = _outliers(u)[1]
    clean = log._replace(
        inputs=np.where(lost, np.nan, log.inputs), readings=np.where(frozen, np.nan, log.readings)
    )
    suspect, glitches = np.transpose([_outliers(y) for y in clean.readings.T], (1, 2, 0))
    if model is None:
        return clean._replace(readings=np.where(suspect | glitches, np.nan, clean.readings))
    glitches = _confirmed(clean, model, suspect, glitches)
    _report(log, log.sensors, frozen, "is stuck, held or interpolated", "The fit leaves those out")
    _report(
        log, log.labels, np.hstack([lost, glitches]), "has glitches", "The fit leaves those out"
    )
    return clean._replace(readings=np.where(glitches, np.nan, clean.readings))


def without_glitches(log: Log) -> Log:
    """The log with NaN for readings that stand out and inputs that are absurd, and a warning."""
    values, k = np.hstack([log.inputs, log.readings]), log.inputs.shape[1]
    flags = np.column_stack([_outliers(x)[1 if i < k else 0] for i, x in enumerate(values.T)])
    _report(log, log.labels, flags, "has glitches", "The fit leaves those out")
    inputs, readings = np.hsplit(np.where(flags, np.nan, values), [k])
    return log._replace(inputs=inputs, readings=readings)


def warn_if_frozen(log: Log) -> None:
    """Warn of a sensor that is stuck or interpolated, where the readings are kept all the same."""
    frozen = np.zeros(log.readings.shape, dtype=bool, order="F")
    for flags, y in zip(frozen.T, log.readings.T, strict=True):
        # Three rows at every so often are enough to tell that there is no long run.
        every = 1 + min(len(y) // 2000, 50)
        one, two, three = (y[i::every][: (len(y) - 2) // every] for i in range(3))
        flat = abs(one - 2 * two + three) <= 1e-12 * abs(two)
        if (flat[1:] & flat[:-1]).any():
            flags[:] = _frozen(y)
    _report(
        log,
        log.sensors,
        frozen,
        "is stuck, held or interpolated",
        "Use the raw readings, with NaN for those that are missing",
    )


def _report(log: Log, labels: Labels, flags: Array, fault: str, remedy: str) -> None:
    for label, column in zip(labels, flags.T, strict=True):
        if column.any():
            runs = [sorted(log.rows[[start, stop - 1]]) for start, stop in runs_of(column)]
            shown = (f"{a}" if a == b else f"{a} to {b}" for a, b in runs[:ROWS_IN_A_MESSAGE])
            where = ", ".join(shown) + ", ..." * (len(runs) > ROWS_IN_A_MESSAGE)
            warn(
                f"log: {label!r} {fault} in {column.sum()} of {len(column)} rows: {where}. {remedy}"
            )


def _spread(values: Array) -> float:
    """A standard deviation that a few wild values do not move, nor a coarse quantiser zero."""
    return float(
        np.quantile(abs(values), 0.9) / 1.645 or abs(values[values != 0]).min(initial=np.inf)
    )


def _outliers(signal: Array) -> tuple[Array, Array]:
    """The values that stand out from their neighbours, by Hampel's filter, and the absurd ones."""
    known, flags = ~np.isnan(signal), np.zeros((2, len(signal)), dtype=bool)
    if len(y := signal[known]) > 4 * BRIEF:
        usual = scipy.ndimage.median_filter(y, 2 * BRIEF + 1, mode="mirror")
        low, high = np.quantile(y, [0.02, 0.98])
        flags[0, known] = abs(y - usual) > FAR * _spread(np.diff(y)) / np.sqrt(2)
        flags[1, known] = (
            (high > low)
            & (abs(y - np.clip(y, low, high)) > ABSURD * (high - low))
            & flags[0, known]
        )
    return flags[0], flags[1]


def _confirmed(log: Log, model: Filter, suspect: Array, absurd: Array) -> Array:
    """The suspects that the model does not predict, and the spikes that only it can see."""
    record = model.record(log)
    hidden, certain, cleared = np.zeros((3, *record.readings.shape), dtype=bool)
    hidden[record.rows], certain[record.rows] = suspect | absurd, absurd
    for _ in range(MOST_ROUNDS):
        far = _far(model, record, hidden)
        # A glitch that was read spoils the next predictions too, so only the first of them is new.
        fresh = far & ~hidden & ~cleared
        recent = np.cumsum((far & ~hidden).any(1))
        recent -= np.r_[np.zeros(2 * BRIEF, int), recent][: len(recent)]
        glitches = certain | (far & hidden) | (fresh & (recent == 1)[:, None])
        for column, flags in enumerate(glitches.T):  # what lasts is a change in the plant
            known = np.flatnonzero(~np.isnan(record.readings[:, column]))
            for start, stop in runs_of(flags[known]):
                if stop - start > BRIEF:
                    cleared[known[start : stop + BRIEF], column] = True
        glitches = certain | (glitches & ~cleared)
        if np.array_equal(glitches, hidden):
            break
        cleared, hidden = cleared | (hidden & ~glitches & ~far), glitches
    return (hidden & (far | certain))[record.rows]


def _far(model: Filter, record: Record, hidden: Array) -> Array:
    """Whether each reading is far from its prediction, when the `hidden` ones are not read."""
    scores, seen = np.full(hidden.shape, np.nan), model.readings(record)
    for span, estimates, _ in model.run(
        record._replace(readings=np.where(hidden, np.nan, record.readings))
    ):
        variances = model.covariance.diagonal()
        if span.gains is not None:
            variances = variances + abs(((model.C @ span.gains.P[:-1]) * model.C).sum(2))
        scores[span.rows] = (seen[span.rows] - estimates @ model.C.T) / np.sqrt(variances)
    far = np.zeros(hidden.shape, dtype=bool)
    for flags, column, y, variance in zip(
        far.T, scores.T, record.readings.T, model.covariance.diagonal(), strict=True
    ):
        if (known := column[~np.isnan(column)]).size > 4 * BRIEF:
            moves = abs(np.diff(y[~np.isnan(y)]))
            # A step of a coarse quantiser is no glitch, however seldom it comes.
            quantum = moves[moves > 0].min() if np.count_nonzero(moves) > 2 * BRIEF else 0.0
            spread = max(_spread(known - np.median(known)), quantum / np.sqrt(12 * variance))
            flags[:] = abs(column - np.median(known)) > FAR * spread
    return far


def _frozen(signal: Array) -> Array:
    """The readings that repeat the last, or lie on a line, for longer than chance explains."""
    known, flags = np.flatnonzero(~np.isnan(signal)), np.zeros(len(signal), dtype=bool)
    y = signal[known]
    steps = np.diff(y)
    moved = np.flatnonzero(abs(steps) > 8 * EPS * abs(y[1:]))
    moves = steps[moved]
    turns = moves[1:] * moves[:-1] < 0
    if turns.sum() < max(10, TURNS * len(moves) / BRIEF):  # a reading without noise may well rest
        return flags
    quantum = float(np.quantile(abs(moves), 0.002, method="lower"))
    single = abs(moves) < 1.5 * quantum
    if np.mean(turns & single[1:] & single[:-1] & (np.diff(moved) <= BRIEF)) > DITHER:
        # A coarse quantiser rests for long, but it then moves on by one step.
        for start, stop in runs_of(steps == 0):
            if stop - start > 10 * BRIEF and abs(
                steps[[max(start - 1, 0), min(stop, len(steps) - 1)]]
            ).max() > FAR * max(quantum, _spread(moves)):
                flags[known[start + 1 : stop + 1]] = True
        return flags
    for order, tolerance in (1, quantum / 2), (2, 2.5 * quantum):
        sizes = abs(np.diff(y, order))
        flat = sizes <= tolerance if order == 2 else steps == 0
        if flat.all():
            continue
        chance = min(0.9, 2 * tolerance / np.median(sizes[~flat]))
        for start, stop in runs_of(flat):
            if len(y) * chance ** (stop - start) < CHANCE and (
                order == 1 or steps[start : stop + 1].all() or np.ptp(y[start : stop + 2])
            ):
                flags[known[start + 1 : stop + 1]] = True
    return flags
