"""A check that a detector keeps the promises on which every bound rests.

A subclass of `Detector` declares what it lets through without an alarm: an energy budget, and
perhaps a filter, a symmetry or a support function. If it declares too little, every bound is too
small. So each check here runs the real detector, and looks for a *quiet* (alarm-free) run of the
normalised residual ζ that contradicts a declaration. A check yields a sentence for each fault.

Runs of ζ are (sensor, trial, time), unless a docstring says that they are by lag. The lag counts
backwards from the last sample.
"""

import pickle
from collections.abc import Iterator

import numpy as np

from reachsec.base import checks, sizes
from reachsec.base.types import Array
from reachsec.detectors import alarm_free, tuning
from reachsec.detectors.detector import Detector, simulation_on, worst_residual
from reachsec.detectors.evaluation import run_detector
from reachsec.errors import ModelError
from reachsec.sets.inputs import unit_rows

# The search for quiet runs makes this many of them, each with this many samples.
TRIALS = 96
STEPS = 600
# A quiet run breaks a declaration only if it exceeds it by this factor, which is beyond rounding.
EXCESS = 1 + 1e-6


def check_detector(detector: Detector) -> None:
    """Test a detector against the contract of `Detector`, and say what it breaks.

    It checks shapes, repeatability, pickling and the false alarm rate, and searches for
    alarm-free sequences with more energy than the budget, or beyond `quiet_support`. A search
    proves nothing when it finds none: the budget is still yours to derive.

    Parameters
    ----------
    detector : Detector
        An instance of the subclass.

    Raises
    ------
    ModelError
        With a line for each promise that is broken.
    """
    checks.as_instance(detector, "detector", Detector)
    checks_by_promise = {
        "shapes and repeatability": _check_stepping,
        "pickling": _check_pickling,
        "false alarm rate": _check_rate,
        "energy budget": _check_budget,
        "quiet symmetry": _check_symmetry,
        "quiet support": _check_support,
    }
    broken = []
    for promise, check in checks_by_promise.items():
        try:
            for fault in check(detector, np.random.default_rng(0)):
                broken.append(f"{promise}: {fault}")
        except Exception as failure:  # a subclass can fail in any way, and that is the finding
            broken.append(f"{promise}: {type(failure).__name__}: {failure}")
        if broken and check is _check_stepping:
            break  # nothing else can be trusted
    if broken:
        lines = "".join(f"\n- {line}" for line in broken)
        raise ModelError(f"{type(detector).__name__} breaks the Detector contract:{lines}")


def _random_runs(detector: Detector, rng: np.random.Generator) -> Array:
    """Return a few short runs of ζ that are loud enough to raise some alarms."""
    return 2 * rng.standard_normal((detector.observer.plant.noutputs, 7, 60))


def _check_stepping(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    """Check that `update` is a pure function, which treats each trial by itself."""
    if not hasattr(detector, "observer"):
        yield "__init__ must call super().__init__(observer, ...)"
        return
    zeta = _random_runs(detector, rng)
    state = detector.start(zeta.shape[1])
    for sample in np.moveaxis(zeta, -1, 0):
        given_state = state.copy()
        given_sample = sample.copy()
        next_state, statistic, _ = detector.step(given_state, given_sample)
        if not (np.array_equal(given_state, state) and np.array_equal(given_sample, sample)):
            yield "update changes its arguments; return new arrays"
            return
        if not np.isfinite(statistic).all():
            yield "update returns a statistic that is not finite"
            return
        state = next_state

    statistics = run_detector(detector, zeta).statistic
    repeated = run_detector(detector, zeta).statistic
    if not np.array_equal(statistics, repeated):
        yield "the same residuals give different statistics; keep all memory in the state"
        return
    third_trial_alone = run_detector(detector, zeta[:, 2:3]).statistic
    if not np.allclose(statistics[2:3], third_trial_alone, rtol=1e-9):
        yield "one trial's statistic depends on the others; the trial is the last axis"


def _check_pickling(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    """Check that the detector can be sent to another process."""
    zeta = _random_runs(detector, rng)
    unpickled = pickle.loads(pickle.dumps(detector))
    expected = run_detector(detector, zeta)
    actual = run_detector(unpickled, zeta)
    has_same_statistic = np.array_equal(expected.statistic, actual.statistic)
    if not (has_same_statistic and np.array_equal(expected.alarms, actual.alarms)):
        yield "an unpickled copy behaves differently"


# The measured false alarm rate may miss the declared one by this share, plus five standard errors.
RATE_TOLERANCE = 0.03


def _check_rate(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    """Check the declared false alarm rate by simulation, at the worst steady disturbance."""
    declared = detector.false_alarm_rate
    residual = worst_residual(detector)
    simulation = simulation_on(detector, residual)
    if declared < tuning.LEAST_SIMULATED_RATE or not simulation.is_countable(declared):
        # So low a rate cannot be measured. Only one that is far too high would show.
        samples = residual.samples(tuning.TRIALS, rng)
        zeta = np.stack([next(samples) for _ in range(STEPS)], axis=-1)
        rate = run_detector(detector, zeta).alarms.mean()
        is_wrong = rate > 20 * tuning.LEAST_SIMULATED_RATE
    else:
        measurement = simulation.regular_rate(detector.threshold)
        if measurement is None:
            (measurement,) = tuning.measure_rates([detector], residual, declared, 2)
        rate, relative_error = measurement
        is_wrong = abs(rate - declared) > RATE_TOLERANCE * declared + 5 * relative_error * rate
    if is_wrong:
        yield f"it is declared as {declared:.4g}, but measures {rate:.4g}"


def _check_budget(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    """Look for a quiet run with more energy than a budget allows, or than the filter makes."""
    quiet_runs = _greedy_runs(detector, rng)
    energies = (quiet_runs**2).sum(axis=0)
    energy_so_far = np.cumsum(np.pad(energies, [(0, 0), (1, 0)]), axis=1)
    # Trying shapes is slow, so it is done for the short windows and for a few of the long ones.
    long_windows = np.geomspace(9, sizes.WINDOW, 10).astype(int).tolist()
    shaped_windows = {*range(1, 9), *long_windows}

    for window in sorted({*range(1, STEPS + 1), *shaped_windows}):
        budget = alarm_free.declared_budget(detector, window)
        window_energies = energy_so_far[:, window:] - energy_so_far[:, :-window]
        most_energy = window_energies.max(initial=0.0)
        if window in shaped_windows and budget < np.inf:
            over_budget = _shaped_runs(len(quiet_runs), window, rng) * np.sqrt(budget) * EXCESS
            has_alarm = run_detector(detector, over_budget).alarms.any(axis=1)
            if not has_alarm.all():
                most_energy = max(most_energy, budget * EXCESS**2)
        if most_energy > budget * EXCESS:
            yield (
                f"energy_budget({window}) is {budget:.7g}, but a run with at least "
                f"{most_energy:.7g} in that many samples raises no alarm, so bounds would be too "
                "small"
            )
            break
    if detector.quiet_filter() is not None:
        yield from _check_filter(detector, quiet_runs, rng)


def _check_filter(detector: Detector, quiet_runs: Array, rng: np.random.Generator) -> Iterator[str]:
    """Check that the filter's outputs, for inputs in its ball, are exactly the quiet runs."""
    A, B, C, D = alarm_free.quiet_set(detector).filter
    _, trials, sample_count = quiet_runs.shape

    # If the filter can be inverted, the input that gives each quiet run must be in the ball.
    if D.shape[0] == D.shape[1] == np.linalg.matrix_rank(D):
        state = np.zeros((len(A), trials))
        for zeta in np.moveaxis(quiet_runs, -1, 0):
            u = np.linalg.solve(D, zeta - C @ state)
            state = A @ state + B @ u
            if (u**2).sum(axis=0).max() > detector.threshold * EXCESS:
                yield "quiet_filter() misses an alarm-free run, so bounds would be too small"
                return

    # Inputs just inside the ball must give quiet runs.
    radius = np.sqrt(detector.threshold / EXCESS)
    state = np.zeros((len(A), trials))
    outputs = []
    for _ in range(sample_count):
        u = radius * _unit_directions(D.shape[1], trials, rng)
        outputs.append(C @ state + D @ u)
        state = A @ state + B @ u
    if run_detector(detector, np.stack(outputs, axis=-1)).alarms.any():
        yield "an output of quiet_filter() raises an alarm, so its set is not exact"


def _check_symmetry(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    """Check that the statistic ignores what `quiet_symmetry` says that it ignores."""
    zeta = _random_runs(detector, rng)
    random_runs = rng.standard_normal(zeta.shape)
    if detector.quiet_symmetry == "norm":
        # Each sample keeps its length, and takes a random direction.
        scales = np.linalg.norm(zeta, axis=0) / np.linalg.norm(random_runs, axis=0)
        equivalent = random_runs * scales
    elif detector.quiet_symmetry == "sensors":
        # Each sensor's residual keeps its size, and takes a random sign.
        to_scores = detector.whitening.scores
        flipped_scores = np.copysign(np.tensordot(to_scores, zeta, 1), random_runs)
        equivalent = np.tensordot(np.linalg.inv(to_scores), flipped_scores, 1)
    else:
        return
    expected = run_detector(detector, zeta).statistic
    actual = run_detector(detector, equivalent).statistic
    if not np.allclose(expected, actual, rtol=1e-6, atol=1e-9):
        yield f"it is declared as {detector.quiet_symmetry!r}, but the statistic depends on more"


# `quiet_support` is tried on gains with these numbers of samples, each in eight ways.
SUPPORT_LENGTHS = (1, 1, 2, 3, 5, 8, 13, 30, 70, 150)
# The ζ of `quiet_support` must reach this share of its bound.
ATTAINED = 0.98


def _check_support(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    """Check that `quiet_support` gives a quiet ζ, and a tight bound that no quiet run beats."""
    oracle = alarm_free.declared_oracle(detector)
    if oracle is None:
        return
    quiet_runs = _greedy_runs(detector, rng).transpose(1, 2, 0)[:, ::-1]  # (trial, lag, sensor)
    has_memory = detector.start(1).size > 0

    for trial, length in enumerate(SUPPORT_LENGTHS * 8):
        # Each kind of gains is tried at the end of a run, where the memory is at work, and at its
        # start, where the memory is at rest.
        kind, is_at_end = divmod(trial // len(SUPPORT_LENGTHS), 2)
        pieces = quiet_runs[:, :length] if is_at_end else quiet_runs[:, -length:]
        decay = rng.choice([0.7, 0.95, 1.0, 1.02]) ** np.arange(length)[:, None]
        gains = _kinds_of_gains(detector, pieces[trial], rng)[kind] * decay
        if not gains.any():
            continue

        bound, zeta = oracle.support(gains)
        if run_detector(detector, zeta[::-1].T[:, None] / EXCESS).alarms.any():
            yield f"the ζ of quiet_support() raises an alarm, for {length} samples"
            return
        rivals = np.concatenate([pieces, _quiet_variations(detector, zeta, gains)])
        if _is_beaten(bound, gains, rivals):
            yield (
                f"an alarm-free run of {length} samples goes beyond the bound of quiet_support(), "
                "so bounds would be too small"
            )
            return
        # A running memory may leave more room than rest does, but only at first.
        has_forgotten_start = length > 100 and decay[-1] < 0.01
        must_be_tight = has_forgotten_start or not has_memory
        if must_be_tight and np.vdot(gains, zeta) < ATTAINED * bound.flat[-1]:
            yield "the ζ of quiet_support() falls short of its bound, so results would not be tight"
            return


def _kinds_of_gains(detector: Detector, quiet_run: Array, rng: np.random.Generator) -> list[Array]:
    """Return four kinds of gains, each as (lag, sensor), as `quiet_run` is.

    The first two favour that run: they are the run itself, and the sign of each sensor's residual.
    The others are random, at each lag and once for all lags.
    """
    length, sensors = quiet_run.shape
    to_scores = detector.whitening.scores
    signs = np.sign(quiet_run @ to_scores.T) @ to_scores
    varying = rng.standard_normal((length, sensors))
    steady = np.ones((length, 1)) * rng.standard_normal(sensors)
    return [quiet_run, signs, varying, steady]


def _quiet_variations(detector: Detector, zeta: Array, gains: Array) -> Array:
    """Return quiet runs, as (run, lag, sensor), that might do better than ζ along the gains.

    They are ζ, ζ with one sample pushed along its gain, and the gains themselves. Each is then
    stretched as far as the detector allows. Both arguments are (lag, sensor).
    """
    length = len(zeta)
    largest = abs(zeta).max()
    pushed_lags = np.eye(length)[:: 1 + length // 8]
    runs = [zeta]
    for is_pushed in pushed_lags:
        push = is_pushed[:, None] * unit_rows(gains) * largest
        runs += [zeta + 0.02 * push, zeta + 0.3 * push]
    runs.append(gains * largest / abs(gains).max())

    too_loud = 2 * np.array(runs)
    scales = alarm_free.largest_quiet_scale(detector, too_loud[:, ::-1].transpose(2, 0, 1))
    return too_loud * scales[:, None, None]


def _is_beaten(bound: Array, gains: Array, runs: Array) -> bool:
    """Return whether any run, of (run, lag, sensor), has a weighted sum beyond a support's bound.

    The bound is one number for all the lags, or has an entry j for the lags 0 to j.
    """
    terms = (runs * gains).sum(axis=2)
    largest_sums = np.cumsum(terms, axis=1).max(axis=0)
    is_beyond = largest_sums > bound * EXCESS + 1e-9 * abs(bound).max()
    return bool(is_beyond.any() if bound.ndim else is_beyond[-1])


def _unit_directions(sensors: int, count: int, rng: np.random.Generator) -> Array:
    """Return unit columns, as (sensors, count): along axes, along diagonals, and at random."""
    directions = rng.standard_normal((sensors, count))
    along_axes = directions[:, ::3]
    is_largest = abs(along_axes) == abs(along_axes).max(axis=0)
    directions[:, ::3] = np.where(is_largest, along_axes, 0.0)
    directions[:, 1::3] = np.sign(directions[:, 1::3])
    return directions / np.linalg.norm(directions, axis=0)


def _greedy_runs(detector: Detector, rng: np.random.Generator) -> Array:
    """Return quiet runs that push as far as the detector allows at every sample.

    Each trial has its own chances, at a sample, of flipping its sign, of turning to a new
    direction, and of resting. So the runs have many rhythms.
    """
    sensors = detector.observer.plant.noutputs
    too_far = 10 * np.sqrt(min(alarm_free.declared_budget(detector, 1), 1e12))
    direction = _unit_directions(sensors, TRIALS, rng)
    chances = rng.choice([0, 0, 1, 0.5, 0.1], (3, TRIALS))
    chances[2] *= 0.9  # no trial rests for ever

    state = detector.start(TRIALS)
    is_quiet = np.ones(TRIALS, dtype=bool)
    samples = []
    for _ in range(STEPS):
        flips, turns, rests = rng.random((3, TRIALS)) < chances
        direction = np.where(turns, _unit_directions(sensors, TRIALS, rng), direction)
        direction = np.where(flips, -direction, direction)
        push = np.where(rests, 0.0, too_far * direction)
        share = alarm_free.largest_quiet_step(detector, state, np.zeros_like(push), push, bits=20)
        zeta = share * push
        state, _, alarms = detector.step(state, zeta)
        is_quiet &= ~alarms
        samples.append(np.where(is_quiet, zeta, 0.0))

    runs = np.stack(samples, axis=-1)
    # A run that could not avoid an alarm counts up to there, unless a filter must follow it.
    if detector.quiet_filter() is not None:
        return runs[:, is_quiet]
    return runs


def _shaped_runs(sensors: int, window: int, rng: np.random.Generator) -> Array:
    """Return runs with unit energy in their last `window` samples, after some samples of rest."""
    k = np.arange(window)
    waves = np.cos(np.outer(np.linspace(0, np.pi, 9), k))
    is_first = k == 0
    is_last = k == window - 1
    spikes = [is_first, is_last, is_first | is_last]
    ramps = [k + 1, window - k]
    noise = rng.standard_normal((3, window))
    # Each profile stands three times, so that it is tried in several directions.
    profiles = np.tile(np.vstack([waves, *spikes, *ramps, noise]), (3, 1))
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)

    runs = _unit_directions(sensors, len(profiles), rng)[..., None] * profiles
    rest_samples = int(rng.integers(8))
    return np.pad(runs, [(0, 0), (0, 0), (rest_samples, 0)])
