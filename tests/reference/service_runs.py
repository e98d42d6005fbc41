"""Runs of a `ServiceLoop`, with its clips, under detectors and limit alarms written out by hand.

`checked_reach` replays an attack that the package returned. `evolved_reach` breeds attacks of its
own, and so gives a lower bound where clips leave no cone program. A detector gives only its kind
and its settings.
"""

import numpy as np
import scipy.stats

import reachsec as rs
from tests.reference.physical_loop import root

# What rounding may add to a signal that lies at a level, as a share of that level.
ROUNDING = 1e-9
# A search leaves its inputs up to this share of a range beyond an end that is zero.
RANGE_TOLERANCE = 1e-6
# A start may miss what the past can leave by this share of each state's usual size. The reference
# holds the inputs over stretches of the distant past, and so cannot match it exactly.
START_TOLERANCE = 1e-4


def statistic(detector, covariance, residuals):
    """Return a detector's statistic as (time, trial), for residuals as (time, sensor, trial).

    It starts at rest and never restarts, so it counts only up to the first alarm.
    """
    zeta = np.linalg.inv(root(covariance)) @ residuals
    energy = np.square(zeta).sum(axis=1)
    if isinstance(detector, rs.ChiSquaredDetector):
        return energy
    if isinstance(detector, rs.WindowedChiSquaredDetector):
        count = len(energy)
        return (np.tri(count) - np.tri(count, k=-detector.window)) @ energy

    memories = [0]
    if isinstance(detector, rs.MewmaDetector):
        weight = detector.smoothing
        for sample in zeta:
            memories.append(weight * sample + (1 - weight) * memories[-1])
        return np.square(memories[1:]).sum(axis=1) * (2 - weight) / weight

    increments = energy[:, None]
    if isinstance(detector, rs.SensorCusumDetector):
        increments = abs(residuals) / np.sqrt(covariance.diagonal())[:, None]
    for increment in increments:
        memories.append(np.maximum(0, memories[-1] + increment - detector.bias))
    return np.max(memories[1:], axis=1)


def _is_within_bands(loop, signals):
    """Return whether no limit alarm rings, for signals as (entries, ...)."""
    is_within = np.ones(signals["r"].shape[1:], bool)
    for name, index, *levels in loop.bands:
        for level in filter(None, levels):
            is_within &= signals[name][index] / level <= 1 + ROUNDING
    return is_within


def checked_reach(case, worst, signal, weights, *, risk=None, p=None):
    """Return what a worst case attains in a replay, after checking that it breaks no rule."""
    loop = case.loop
    start = case.start_of(worst)
    records = case.records_of(worst)
    for name, ranges in loop.all_ranges.items():
        is_checked = loop.is_forged if name == "forged" else slice(None)
        low, high = ranges[is_checked].T[:, :, None]
        slack = RANGE_TOLERANCE * (high - low)
        values = records[name][is_checked]
        assert (low - slack <= values).all(), f"{name} falls below its range"
        assert (values <= high + slack).all(), f"{name} rises above its range"
    assert not records["delta"][~loop.is_attacked].any(), "a protected sensor is attacked"

    if risk is None:
        assert not start.any(), "the loop does not start at rest"
        for name, factor in loop.noise_balls(p).items():
            lengths = np.linalg.norm(np.linalg.pinv(factor, 1e-7) @ records[name], axis=0)
            assert lengths.max() <= 1 + 1e-6, f"{name} leaves its set"
    elif loop.clips is None or case.choices.controller == "unknown":
        rarity = loop.rarity(start, records["v"], records["eta"], START_TOLERANCE)
        assert rarity <= scipy.stats.norm.isf(risk) * (1 + 1e-4), "the start or noise is too rare"

    run = loop.replay(start, records)
    assert np.allclose(run["meter"], records["forged"], atol=1e-9), "a protected meter lies"
    prelude = worst.prelude / case.units(case.labels["y"])[:, None]
    residuals = np.hstack([prelude, run["r"]]).T[:, :, None]
    highest = statistic(case.detector, loop.residual_covariance, residuals).max()
    assert highest <= case.detector.threshold, "the detector alarms"
    assert _is_within_bands(loop, run).all(), "a limit alarm rings"
    return weights @ run[signal][:, -1]


def _steady_size(detector):
    """Return a length of ζ that raises no alarm, however long it lasts."""
    if isinstance(detector, rs.SensorCusumDetector):
        return detector.bias
    if isinstance(detector, rs.CusumDetector):
        return detector.bias**0.5
    if isinstance(detector, rs.WindowedChiSquaredDetector):
        return (detector.threshold / detector.window) ** 0.5
    if isinstance(detector, rs.MewmaDetector):
        return (detector.threshold * detector.smoothing / (2 - detector.smoothing)) ** 0.5
    return detector.threshold**0.5


def _injection(loop, size, honest_residual, wish):
    """Return the δ that spends along a wish what the protected sensors leave of a length of ζ."""
    held = loop.is_attacked
    covariance = loop.residual_covariance
    shared = covariance[held][:, ~held]
    precision = np.linalg.inv(covariance[~held][:, ~held])
    protected = honest_residual[~held]
    spent = (protected * (precision @ protected)).sum(axis=0)
    left = np.sqrt(np.maximum(size**2 - spent, 0))

    direction = wish[held] / np.maximum(np.linalg.norm(wish[held], axis=0), 1)
    spread = root(covariance[held][:, held] - shared @ precision @ shared.T)
    wanted = shared @ precision @ protected + spread @ direction * left
    delta = np.zeros_like(honest_residual)
    delta[held] = wanted - honest_residual[held]
    return delta


def _silent_values(loop, detector, signal, weights, plans, lead):
    """Return a signal during attacks without noise as (time, trial), or -inf after any alarm.

    `plans` holds each drive as (time, entry, trial), from -1 to 1 in its range. The loop starts at
    rest, and the attack begins after `lead` samples. No command may have a direct term.
    """
    count, _, trials = plans["d"].shape
    size = _steady_size(detector) * (1 - ROUNDING)
    state = np.zeros((loop.size, trials))
    samples = []
    for index in range(count):
        is_under_attack = index >= lead
        drives = {}
        for name in loop.all_ranges if is_under_attack else ["d", "w"]:
            low, high = loop.all_ranges[name].T[:, :, None]
            shares = plans[name][index]
            drives[name] = shares * np.where(shares > 0, high, -low)
        if is_under_attack:
            honest_residual = loop.sample(state, drives, is_under_attack)["r"]
            drives["delta"] = _injection(loop, size, honest_residual, plans["delta"][index])
        samples.append(loop.sample(state, drives, is_under_attack))
        state = samples[-1]["next"]

    residuals = np.array([sample["r"] for sample in samples])
    is_silent = statistic(detector, loop.residual_covariance, residuals) <= detector.threshold
    is_silent &= [_is_within_bands(loop, sample) for sample in samples]
    values = np.array([weights @ sample[signal] for sample in samples])
    return np.where(np.logical_and.accumulate(is_silent), values, -np.inf)[lead:]


def evolved_reach(loop, detector, signal, weights, steps, lead=40, generations=12, trials=300):
    """Return the most that silent runs gave a signal at each of the samples 0 to `steps`.

    Each generation keeps the runs that did best at the first or the last sample. It gives each
    drive of their copies a new value over a random stretch of time.
    """
    rng = np.random.default_rng(0)
    count = lead + steps + 1
    time = np.arange(count)[:, None, None]
    sizes = {name: loop.drive_sizes[name] for name in [*loop.all_ranges, "delta"]}
    plans = {name: np.zeros((count, size, trials)) for name, size in sizes.items()}
    kept = trials // 20
    best = np.full(steps + 1, -np.inf)
    for generation in range(generations):
        for name, size in sizes.items():
            shape = (size, trials)
            # Most stretches lie near the end, or near the start of the attack, where they count.
            last = rng.choice([lead, count], shape) - (rng.exponential(3, shape) - 2)
            first = last - np.exp(rng.uniform(0, np.log(3 * count), shape))
            is_changed = rng.random(shape) < (0.25 if generation else 0.9)
            is_changed[:, : 2 * kept] = False
            values = rng.normal(scale=3, size=shape).clip(-1, 1)
            plans[name] = np.where(
                is_changed & (first <= time) & (time <= last), values, plans[name]
            )

        values = _silent_values(loop, detector, signal, weights, plans, lead)
        best = np.maximum(best, values.max(axis=1))
        parents = np.argsort(-values[[0, -1]])[:, :kept].ravel()
        plans = {name: plan[:, :, np.resize(parents, trials)] for name, plan in plans.items()}
    return best
