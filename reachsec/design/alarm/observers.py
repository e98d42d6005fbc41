"""The trusted observers among which a design chooses. Each is stable, and so never needs a reset.

Each is a Kalman predictor that *trusts* some of the protected sensors. It ignores the other sensors
if it can. If it cannot, because the plant drifts where the trusted ones do not look, it *discounts*
them: it takes each to have a further noise, which is a multiple of its residual's. The larger that
multiple, the smaller the gain on them. A small gain lets the noise take the estimate far from the
plant, and a large one lets the attacker do so. The best discount is found by a search.

Each reads all the protected meters, since a meter takes from the error at least what it adds to the
swing. It takes every other disturbance for white noise, whose standard deviation is a *weight*
times the disturbance's largest size. One that lasts does more harm than such noise, by a factor
that depends on the gain, so the weight is searched for too.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.errors import ModelError, SolverError, UnboundedSetError
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant, without_meters
from reachsec.numerics.matrices import instability
from reachsec.numerics.riccati import NoiseFactors, kalman_gain
from reachsec.threats.study import Study

# Such a function scores an observer in a study, by the reach that an alarm on it leaves. The score
# is the largest ratio of reach to room, so lower is better, and up to 1 is safe.
Score = Callable[[Study, LuenbergerObserver], float]


class Scores(NamedTuple):
    """Two scores: from the whole verdict, and from just the level plus the estimate's error.

    The second is quicker. It also tells observers apart where the detector is the tighter bound.
    """

    by_verdict: Score
    by_alarm_alone: Score


def trusted_observers(
    study: Study, scores: Scores, good_enough: float
) -> Iterator[list[LuenbergerObserver]]:
    """Yield the observers for each set of trusted sensors, beginning with all the protected ones.

    Those for a set are the one or two that there would be if just that set were protected, with the
    better first. So one more protected sensor only adds to the choice. The search for a discount
    stops at the first optimum whose score is `good_enough`.

    Raises
    ------
    UnboundedSetError
        If the estimate needs the attacked sensors, and the attack has no end.
    """
    has_yielded = False
    trusted_sets = list(_trusted_sets(~study.threat.attacked))
    with Progress(len(trusted_sets), "designing an alarm", "observer") as progress:
        for trusted in trusted_sets:
            # Ranges and other alarms would make the search slow, and move its optimum little.
            plain_study = study.under(attacked=~trusted, has_ranges=False, alarms=())
            observers = _best_observers(plain_study, scores, good_enough)
            if observers:
                has_yielded = True
                yield observers
            progress.advance()
    if not has_yielded:
        raise _no_observer(study)


# Each set of trusted sensors costs a safety report, so only this many sensors have all sets tried.
MOST_SENSORS_COMBINED = 6


def _trusted_sets(protected: Array) -> Iterator[Array]:
    """Yield masks for the subsets of the protected sensors, from the largest to the empty one.

    A sensor narrows the estimate's error, but it makes the estimate move, and so widens the levels.
    Those two spreads add in squares to about a constant, and the reach is their plain sum. So it is
    usually least with all of the sensors or with none, and among many only those two are tried.
    """
    sensors = np.flatnonzero(protected).tolist()
    sizes = list(range(len(sensors), -1, -1))
    if len(sensors) > MOST_SENSORS_COMBINED:
        sizes = [len(sensors), 0]
    for size in sizes:
        for subset in itertools.combinations(sensors, size):
            yield np.isin(np.arange(len(protected)), subset)


# An error that loses less than this share of itself within the horizon may be as bad as a drift.
LEAST_DECAY = 0.25
# An observer that reads no attacked sensor binds an attack of any length, and one that alarms.
# So it is given up only for a score that is lower by this share.
WORTHWHILE_GAIN = 0.2


def _best_observers(study: Study, scores: Scores, good_enough: float) -> list[LuenbergerObserver]:
    """Return the observers that trust all of a study's protected sensors, with the better first.

    One ignores the attacked sensors, and one discounts them. Either may be missing.
    """
    horizon = study.threat.horizon
    untouched = _best_weighted(study, math.inf, scores.by_alarm_alone)
    only_untouched = [] if untouched is None else [untouched]
    if horizon is None or not study.threat.attacked.any():
        return only_untouched
    if untouched is not None and horizon * (1 - _pole_radii(untouched)[-1]) >= LEAST_DECAY:
        return only_untouched

    @functools.cache
    def score_at(discount: float) -> float:
        observer = untouched if discount == math.inf else _kalman_observer(study, discount, 1.0)
        return math.inf if observer is None else scores.by_verdict(study, observer)

    if score_at(math.inf) <= good_enough:
        return only_untouched
    discounts = _discount_grid(study, horizon)
    if not discounts:
        return only_untouched
    discount = _best_on_grid(discounts, score_at, good_enough)
    if score_at(discount) < math.inf:
        discount = _refined(discount, score_at)
    discounted = _kalman_observer(study, discount, 1.0)
    assert discounted is not None
    # The discount has set the gain on the attacked sensors, but not that on the trusted ones.
    reweighted = _best_weighted(study, discount, scores.by_alarm_alone)
    assert reweighted is not None
    if reweighted is not discounted and scores.by_verdict(study, reweighted) < score_at(discount):
        discounted = reweighted

    if score_at(math.inf) <= score_at(discount) / (1 - WORTHWHILE_GAIN):
        return [*only_untouched, discounted]
    return [discounted, *only_untouched]


# A disturbance that lasts for n samples calls for a weight of about √n, and this spans n up to 1e5.
WEIGHTS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)


def _best_weighted(study: Study, discount: float, score: Score) -> LuenbergerObserver | None:
    """Return the observer for a discount whose weight has the best score, if any is stable.

    The weight is 1 unless there is a disturbance to track, and a trusted sensor to track it with.
    """
    plant = _plant_as_trusted(study)
    if study.threat.attacked.all() or not _unmetered_sizes(plant).any():
        return _kalman_observer(study, discount, 1.0)

    @functools.cache
    def score_at(weight: float) -> float:
        observer = _kalman_observer(study, discount, weight)
        return math.inf if observer is None else score(study, observer)

    weight = min(WEIGHTS, key=score_at)
    if score_at(weight) == math.inf:
        return _kalman_observer(study, discount, 1.0)
    weight = _optimum_near(weight, score_at)
    return _kalman_observer(study, discount, min(0.0, weight, key=score_at))


@cached
def _plant_as_trusted(study: Study, /) -> Plant:
    """Return the model as a trusted observer knows it, which is without the attacked meters."""
    return without_meters(study.threat.model, study.threat.attacked_meters)


def _unmetered_sizes(plant: Plant) -> Array:
    """Return the largest size of each disturbance without a meter, or else 0, as (inputs,)."""
    signals = plant.signals
    return np.where(signals.is_unmeasured, abs(signals.disturbance_ranges).max(axis=1), 0.0)


def _pole_radii(observer: LuenbergerObserver) -> Array:
    """Return the magnitudes of the eigenvalues of F - LC, in rising order."""
    model = observer.plant.realisation
    return np.sort(abs(np.linalg.eigvals(model.F - observer.realised_gain @ model.C)))


# The score may have several optima, so the search first tries discounts that are this factor apart.
DISCOUNT_STEP = 3.0
# They end once a step changes each mode's decay over the horizon by less than this share.
LEAST_CHANGE = 0.1


def _discount_grid(study: Study, horizon: int) -> list[float]:
    """Return rising discounts that have an observer, from 1 until a larger one changes little."""
    discounts = []
    previous_radii = np.array(np.inf)
    for power in itertools.count():
        discount = DISCOUNT_STEP**power
        observer = _kalman_observer(study, discount, 1.0)
        if observer is None:
            break
        discounts.append(discount)
        radii = _pole_radii(observer)
        if horizon * abs(radii - previous_radii).max() < LEAST_CHANGE:
            break
        previous_radii = radii
    return discounts


def _best_on_grid(
    discounts: list[float], score_at: Callable[[float], float], good_enough: float
) -> float:
    """Return the one of some rising discounts with the best score, or the first that is enough.

    They are tried from the smallest gain up. So the first optimum has the widest levels, and rests
    least on the readings.
    """
    *rest, best = discounts
    for discount in reversed(rest):
        if score_at(discount) < score_at(best):
            best = discount
        elif score_at(best) <= good_enough:
            break
    return best


# The optimum is flat, so it is enough to find the discount to within this share.
DISCOUNT_TOLERANCE = 0.2
# A larger gain has a smaller error, and is quicker to forget a cold start or a bias in the model.
# So it is preferred while it costs at most this share of the best score.
AFFORDABLE_LOSS = 2e-3


def _refined(start: float, score_at: Callable[[float], float]) -> float:
    """Return the best discount near a point of the grid, or a lower one that is about as good."""
    best = _optimum_near(start, score_at)
    affordable_score = (1 + AFFORDABLE_LOSS) * score_at(best)
    for share in (1 - DISCOUNT_TOLERANCE, 1 - DISCOUNT_TOLERANCE / 2):
        if score_at(share * best) <= affordable_score:
            return share * best
    return best


def _optimum_near(start: float, score_at: Callable[[float], float]) -> float:
    """Return the discount or weight with the best score, within a step of a point of its grid."""
    # An infinite score spoils a parabolic step, and the method then takes a golden section.
    with np.errstate(invalid="ignore"):
        optimum = scipy.optimize.minimize_scalar(
            lambda logarithm: score_at(math.exp(logarithm)),
            bounds=np.log([start / DISCOUNT_STEP, start * DISCOUNT_STEP]),
            options={"xatol": DISCOUNT_TOLERANCE},
        )
    return min(start, math.exp(optimum.x), key=score_at)


# Noise that is made up for a drifting mode shrinks as the discount grows. Where the attacked
# sensors are left out, it is this share of the detector's corrections.
MADE_UP_NOISE = 1e-3


@cached
def _kalman_observer(study: Study, discount: float, weight: float) -> LuenbergerObserver | None:
    """Return the Kalman predictor that discounts the attacked sensors, or None if there is none.

    Each attacked sensor gets a further noise of `discount` standard deviations of its residual. An
    infinite discount leaves those sensors out. The disturbances count as noise by their `weight`.
    """
    threat = study.threat
    model = threat.model.realisation
    detectors_observer = threat.detector.observer
    residual_spreads = np.sqrt(detectors_observer.residual_covariance.diagonal())
    is_read = ~threat.attacked | (discount < math.inf)
    further_noise = np.diag(np.where(threat.attacked & is_read, discount * residual_spreads, 0.0))
    sizes = _unmetered_sizes(_plant_as_trusted(study))
    disturbances = weight * np.diag(sizes)[:, sizes > 0]
    process_noise = np.hstack([model.noise.process, model.G @ disturbances])
    sensor_noise = np.hstack([model.noise.sensor, model.D @ disturbances])

    # Kalman's gain leaves a drifting mode alone if no noise drives it. The detector's gain corrects
    # every such mode, so a little noise that enters as those corrections do makes up for it.
    corrections = detectors_observer.realised_gain * residual_spreads
    made_up_share = 1 / discount if discount < math.inf else MADE_UP_NOISE
    unused = np.zeros_like(further_noise)
    for share in (0.0, made_up_share):
        process = np.hstack([process_noise, np.zeros_like(corrections), share * corrections])
        sensor = np.hstack([sensor_noise, further_noise, unused])
        observer = _observer_for(study, is_read, NoiseFactors(process, sensor[is_read]))
        if observer is not None:
            return observer
    return None


def _observer_for(study: Study, is_read: Array, noise: NoiseFactors) -> LuenbergerObserver | None:
    """Return the Kalman predictor on some sensors under a given noise, or None if it is unstable.

    With no sensor it is a copy of the model.
    """
    plant = _plant_as_trusted(study)
    model = plant.realisation
    L = np.zeros(model.C.T.shape)
    if is_read.any():
        gain = kalman_gain(model.F, model.C[is_read], noise)
        if gain is None:
            return None
        L[:, is_read] = gain
    try:
        return LuenbergerObserver(plant, model.coordinates.restored(L))
    except ModelError:
        return None


def _no_observer(study: Study) -> UnboundedSetError | SolverError:
    """Return the error that says why no trusted observer was found."""
    unstable_mode = instability(np.linalg.eigvals(study.threat.model.realisation.F))
    if study.threat.horizon is not None:
        return SolverError(
            "no stable observer for the alarm could be verified in double precision; sample the "
            "plant more slowly"
        )
    return UnboundedSetError(
        f"the trusted estimate would be a copy of an unstable plant, which has {unstable_mode}. To "
        "stay near the plant it must read the attacked sensors, and an attack with no end could "
        "then take it anywhere; give the analysis a horizon=, or protect a sensor that sees this "
        "mode"
    )
