"""A check that a detector keeps the promises on which every bound rests."""

import pickle
from collections.abc import Iterator

import numpy as np

from reachsec.base import checks, sizes
from reachsec.base.types import Array
from reachsec.detectors import alarm_free, tuning
from reachsec.detectors.detector import Detector
from reachsec.detectors.evaluation import run
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.errors import ModelError
from reachsec.sets.inputs import unit_rows

TRIALS = 96
STEPS = 600
# A quiet run breaks a budget if it exceeds it by more than rounding.
EXCESS = 1 + 1e-6
# The ζ of `quiet_support` must come this close to its bound.
ATTAINED = 0.98
# The measured false alarm rate may miss the declared one by this, plus five standard errors.
RATE_TOLERANCE = 0.03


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
    broken: list[str] = []
    for name, check in _CHECKS.items():
        try:
            broken += (f"{name}: {fault}" for fault in check(detector, np.random.default_rng(0)))
        except Exception as failure:  # a subclass can fail in any way, and that is the finding
            broken.append(f"{name}: {type(failure).__name__}: {failure}")
        if broken and check is _stepping:
            break  # nothing else can be trusted
    if broken:
        lines = "".join(f"\n- {line}" for line in broken)
        raise ModelError(f"{type(detector).__name__} breaks the Detector contract:{lines}")


def _record(detector: Detector, rng: np.random.Generator) -> Array:
    return 2 * rng.standard_normal((detector.observer.plant.noutputs, 7, 60))


def _stepping(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    if not hasattr(detector, "observer"):
        yield "__init__ must call super().__init__(observer, ...)"
        return
    zeta = _record(detector, rng)
    state = detector.start(zeta.shape[1])
    for sample in np.moveaxis(zeta, -1, 0):
        given = state.copy(), sample.copy()
        following, statistic, _ = detector.step(*given)
        if not (np.array_equal(given[0], state) and np.array_equal(given[1], sample)):
            yield "update changes its arguments; return new arrays"
            return
        if not np.isfinite(statistic).all():
            yield "update returns a statistic that is not finite"
            return
        state = following
    together = run(detector, zeta)[0]
    if not np.array_equal(together, run(detector, zeta)[0]):
        yield "the same residuals give different statistics; keep all memory in the state"
    elif not np.allclose(together[2:3], run(detector, zeta[:, 2:3])[0], rtol=1e-9):
        yield "one trial's statistic depends on the others; the trial is the last axis"


def _copying(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    zeta, twin = _record(detector, rng), pickle.loads(pickle.dumps(detector))
    if not all(map(np.array_equal, run(detector, zeta), run(twin, zeta))):
        yield "an unpickled copy behaves differently"


def _rate(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    declared = detector.false_alarm_rate
    if declared < tuning.LEAST_SIMULATED_RATE:
        samples = AttackFreeResidual(detector.observer).samples(tuning.TRIALS, rng)
        zeta = np.stack([next(samples) for _ in range(STEPS)], axis=-1)
        rate = run(detector, zeta)[1].mean()
        wrong = rate > 20 * tuning.LEAST_SIMULATED_RATE
    else:
        ((rate, error),) = tuning.measure_rates(
            [detector], AttackFreeResidual(detector.observer), declared, 2
        )
        wrong = abs(rate - declared) > RATE_TOLERANCE * declared + 5 * error * rate
    if wrong:
        yield f"it is declared as {declared:.4g}, but measures {rate:.4g}"


def _budget(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    zeta = _greedy_runs(detector, rng)
    sums = np.cumsum(np.pad((zeta**2).sum(0), [(0, 0), (1, 0)]), axis=1)
    shaped = {*range(1, 9), *np.geomspace(9, sizes.WINDOW, 10).astype(int).tolist()}
    for window in sorted({*range(1, STEPS + 1), *shaped}):
        budget = alarm_free.declared_budget(detector, window)
        found = (sums[:, window:] - sums[:, :-window]).max(initial=0.0)
        if window in shaped and budget < np.inf:
            shapes = _shapes(len(zeta), window, rng) * np.sqrt(budget) * EXCESS
            if not run(detector, shapes)[1].any(1).all():
                found = max(found, budget * EXCESS**2)
        if found > budget * EXCESS:
            yield (
                f"energy_budget({window}) is {budget:.7g}, but a run with at least {found:.7g} "
                "in that many samples raises no alarm, so bounds would be too small"
            )
            break
    if detector.quiet_filter() is not None:
        yield from _filter(detector, zeta, rng)


def _filter(detector: Detector, quiet_runs: Array, rng: np.random.Generator) -> Iterator[str]:
    A, B, C, D = alarm_free.quiet_set(detector).filter
    forward, backward = np.zeros((2, len(A), quiet_runs.shape[1]))
    outputs, largest = [], 0.0
    for zeta in np.moveaxis(quiet_runs, -1, 0):
        u = _directions(D.shape[1], zeta.shape[1], rng) * np.sqrt(detector.threshold / EXCESS)
        outputs.append(C @ forward + D @ u)
        forward = A @ forward + B @ u
        if D.shape[0] == D.shape[1] == np.linalg.matrix_rank(D):
            u = np.linalg.solve(D, zeta - C @ backward)
            backward, largest = A @ backward + B @ u, max(largest, (u**2).sum(0).max())
            if largest > detector.threshold * EXCESS:
                yield "quiet_filter() misses an alarm-free run, so bounds would be too small"
                return
    if run(detector, np.stack(outputs, axis=-1))[1].any():
        yield "an output of quiet_filter() raises an alarm, so its set is not exact"


def _symmetry(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    zeta, scores = _record(detector, rng), detector.whitening.scores
    other = rng.standard_normal(zeta.shape)
    if detector.quiet_symmetry == "norm":
        other *= np.linalg.norm(zeta, axis=0) / np.linalg.norm(other, axis=0)
    elif detector.quiet_symmetry == "sensors":
        flipped = np.copysign(np.tensordot(scores, zeta, 1), other)
        other = np.tensordot(np.linalg.inv(scores), flipped, 1)
    else:
        return
    if not np.allclose(run(detector, zeta)[0], run(detector, other)[0], rtol=1e-6, atol=1e-9):
        yield f"it is declared as {detector.quiet_symmetry!r}, but the statistic depends on more"


def _support(detector: Detector, rng: np.random.Generator) -> Iterator[str]:
    oracle = alarm_free.declared_oracle(detector)
    if oracle is None:
        return
    sensors, scores = detector.observer.plant.noutputs, detector.whitening.scores
    runs = _greedy_runs(detector, rng).transpose(1, 2, 0)[:, ::-1]  # as (trial, lag, sensor)
    for trial, length in enumerate([1, 1, 2, 3, 5, 8, 13, 30, 70, 150] * 8):
        # A run from its start, where the memory is at rest, or from its end, where it is not.
        pieces = runs[:, :length] if trial // 10 % 2 else runs[:, -length:]
        envelope = rng.choice([0.7, 0.95, 1.0, 1.02]) ** np.arange(length)[:, None]
        choices = (
            pieces[trial],
            np.sign(pieces[trial] @ scores.T) @ scores,
            rng.standard_normal(pieces[0].shape),
            np.ones((length, 1)) * rng.standard_normal(sensors),
        )
        gains = choices[trial // 20] * envelope
        if not gains.any():
            continue
        bound, zeta = oracle.support(gains)
        if run(detector, zeta[::-1].T[:, None] / EXCESS)[1].any():
            yield f"the ζ of quiet_support() raises an alarm, for {length} samples"
            return
        # Its own answer, with one sample or all of them stretched, as far as the detector allows.
        bumps = np.eye(length)[:: 1 + length // 8, :, None] * unit_rows(gains) * abs(zeta).max()
        others = np.array([zeta, *(zeta + share * bump for bump in bumps for share in (0.02, 0.3))])
        others = 2 * np.concatenate([others, gains[None] * abs(zeta).max() / abs(gains).max()])
        scales = alarm_free.largest_quiet_scale(detector, others[:, ::-1].transpose(2, 0, 1))
        others *= scales[:, None, None]
        sums = np.cumsum((np.concatenate([pieces, others]) * gains).sum(2), axis=1).max(0)
        beaten = sums > bound * EXCESS + 1e-9 * abs(bound).max()
        if beaten.any() if bound.ndim else beaten[-1]:
            yield (
                f"an alarm-free run of {length} samples goes beyond the bound of quiet_support(), "
                "so bounds would be too small"
            )
            return
        # A running memory may leave more room than rest does, but only at first.
        is_late = (length > 100 and envelope[-1] < 0.01) or not detector.start(1).size
        if is_late and np.vdot(gains, zeta) < ATTAINED * bound.flat[-1]:
            yield "the ζ of quiet_support() falls short of its bound, so results would not be tight"
            return


def _directions(sensors: int, count: int, rng: np.random.Generator) -> Array:
    """Unit columns: some along the axes, some along the diagonals, and the rest at random."""
    directions = rng.standard_normal((sensors, count))
    directions[:, ::3] *= abs(directions[:, ::3]) == abs(directions[:, ::3]).max(0)
    directions[:, 1::3] = np.sign(directions[:, 1::3])
    return directions / np.linalg.norm(directions, axis=0)


def _greedy_runs(detector: Detector, rng: np.random.Generator) -> Array:
    """Alarm-free runs that take all the room there is, with many rhythms of rest and turning."""
    sensors = detector.observer.plant.noutputs
    reach = 10 * np.sqrt(min(alarm_free.declared_budget(detector, 1), 1e12))
    direction = _directions(sensors, TRIALS, rng)
    flips, turns, rests = rng.choice([0, 0, 1, 0.5, 0.1], (3, TRIALS)) * [[1], [1], [0.9]]
    state, alive, samples = detector.start(TRIALS), np.ones(TRIALS, dtype=bool), []
    for _ in range(STEPS):
        flip, turn, rest = rng.random((3, TRIALS)) < [flips, turns, rests]
        direction = np.where(turn, _directions(sensors, TRIALS, rng), direction) * (1 - 2 * flip)
        push = reach * direction * ~rest
        zeta = push * alarm_free.largest_quiet_step(detector, state, 0 * push, push, 20)
        state, _, alarms = detector.step(state, zeta)
        alive &= ~alarms
        samples.append(np.where(alive, zeta, np.nan))
    runs = np.stack(samples, axis=-1)
    # A run that could not avoid an alarm counts up to there, unless a filter must follow it.
    return np.nan_to_num(runs if detector.quiet_filter() is None else runs[:, alive])


def _shapes(sensors: int, window: int, rng: np.random.Generator) -> Array:
    """Runs with unit energy in their last `window` samples, after some samples of rest."""
    k = np.arange(window)
    waves = np.cos(np.outer(np.linspace(0, np.pi, 9), k))
    others = [k == 0, k == window - 1, (k == 0) | (k == window - 1), k + 1, window - k]
    profiles = np.tile(np.vstack([waves, *others, *rng.standard_normal((3, window))]), (3, 1))
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    runs = _directions(sensors, len(profiles), rng)[..., None] * profiles
    return np.pad(runs, [(0, 0), (0, 0), (int(rng.integers(8)), 0)])


_CHECKS = {
    "shapes and repeatability": _stepping,
    "pickling": _copying,
    "false alarm rate": _rate,
    "energy budget": _budget,
    "quiet symmetry": _symmetry,
    "quiet support": _support,
}
