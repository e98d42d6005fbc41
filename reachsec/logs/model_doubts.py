"""The warnings about an identified model: what its log does not show, and what looks wrong.

Everything here is in the scaled signals, and each message gives its figures in the user's units.
"""

import numpy as np

from reachsec.base.labels import listing
from reachsec.errors import warn
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.model_fit import simulate_record
from reachsec.logs.operating_point import RestingModel, about_levels
from reachsec.logs.scaling import Scaling
from reachsec.numerics.matrices import describe_eigenvalue, dominant_eigenvalue

# A steady gain shows that its input acts if it is this many standard errors from zero.
CLEAR_GAIN = 4.0


def warn_of_model(
    resting: RestingModel, record: Record, scaling: Scaling, inputs_act: bool
) -> None:
    """Warn of each reason to doubt a model that was fitted to a record.

    `inputs_act` says whether the log has shown that some input acts, apart from the model.
    """
    _warn_if_unstable(resting.model, record)
    if resting.is_denied:
        _warn_of_given_point(resting, scaling)
    if record.runs_differ:
        _warn_of_runs(resting, scaling)
    if (abs(resting.gains.values) > CLEAR_GAIN * resting.gains.errors).any():
        inputs_act = True
    # A simulation about a point that is denied would miss for that reason alone.
    levels = np.zeros_like(resting.levels) if resting.is_denied else resting.levels
    if _explains_little(resting.model, about_levels(record, levels), inputs_act):
        warn(
            "the model explains little of the log, so a verdict on it means little; check the "
            "columns, or log a test that moves the readings well beyond their noise"
        )
    else:
        _warn_if_unsettled(resting, scaling, len(record.readings))
        _warn_of_resonances(resting.doubtful_periods)


def _warn_of_given_point(resting: RestingModel, scaling: Scaling) -> None:
    """Warn that the plant does not rest at the user's operating point, and say where it does."""
    k = resting.model.G.shape[1]
    finding = "the log shows that the plant does not rest at the operating_point"
    if resting.rest.is_shown.all():
        levels = scaling.unscale_levels(np.r_[resting.levels[:k], resting.rest.mean])
        places = [f"{scaling.labels[i]!r} at {levels[i]:.6g}" for i in range(k, len(levels))]
        finding += f": under those inputs it settles with {' and '.join(places)}"
    warn(
        f"{finding}. The model takes your point on trust, so its residuals will have an offset; "
        "correct the point, or leave some of its values out"
    )


def _warn_of_runs(resting: RestingModel, scaling: Scaling) -> None:
    """Warn that the runs rest at different levels, and say how far apart if the log shows it."""
    k = resting.model.G.shape[1]
    rest = resting.rest
    finding = "the runs rest at different levels under the same inputs"
    spans = []
    for sensor in np.flatnonzero(rest.is_shown):
        span = scaling.units[k + sensor] * (rest.highest[sensor] - rest.lowest[sensor])
        spans.append(f"{span:.2g} in {scaling.labels[k + sensor]!r}")
    if spans:
        finding += f", by up to {' and '.join(spans)}"
    warn(
        f"log: {finding}. The model stands for their mean, so use fit_disturbances on these runs "
        "to cover the rest"
    )


def _warn_of_resonances(periods: list[float]) -> None:
    if periods:
        warn(
            "the log does not show how strongly the plant rings, with a period of "
            f"{' and of '.join(f'{period:.3g}' for period in periods)} samples, so a reach is "
            "uncertain too. Log for longer, or with inputs that move at about that period"
        )


# A warning names at most this many gains.
GAINS_IN_A_MESSAGE = 3
# It gives no figure for a gain whose error is this many times its size, as that means "unknown".
LARGEST_QUOTED_ERROR = 10.0


def _warn_if_unsettled(resting: RestingModel, scaling: Scaling, sample_count: int) -> None:
    """Warn of the steady gains, and the levels of rest, that the log does not show well."""
    values, errors, is_doubtful = resting.gains
    k = values.shape[1]
    doubtful = np.argwhere(is_doubtful).tolist()
    doubtful.sort(key=lambda entry: -errors[entry[0], entry[1]])
    slowest_rate = abs(1 - np.linalg.eigvals(resting.model.F)).min()
    may_integrate = slowest_rate * sample_count < 1 and not resting.has_drift

    findings = []
    for sensor, index in doubtful[:GAINS_IN_A_MESSAGE]:
        finding = (
            f"the steady gain from {scaling.labels[index]!r} to {scaling.labels[k + sensor]!r}"
        )
        unit = scaling.units[k + sensor] / scaling.units[index]
        value = unit * values[sensor, index]
        error = unit * errors[sensor, index]
        if error < LARGEST_QUOTED_ERROR * abs(value) and not may_integrate:
            finding += f" ({value:.3g} ± {error:.2g})"
        findings.append(finding)
    if len(doubtful) > GAINS_IN_A_MESSAGE:
        findings.append(f"{len(doubtful) - GAINS_IN_A_MESSAGE} more of the gains")
    if resting.is_unshown.any():
        sensors = [scaling.labels[k + sensor] for sensor in np.flatnonzero(resting.is_unshown)]
        findings.append(f"the equilibrium of {listing(sensors)}")
    if not findings:
        return

    remedy = "Log for longer, with steps of each input that last until the readings settle"
    if k == 0:
        remedy = "Log for longer"
    if resting.has_drift:
        remedy = (
            "The readings drift slowly, and the model puts that down to a load that is not in the "
            "log. To be sure, log that load too, or larger steps of each input"
        )
    elif may_integrate:
        remedy = (
            "The model integrates, or takes longer to settle than the log lasts. If the plant "
            "does integrate, use a horizon; if not, log for longer"
        )
    warn(
        f"the log does not show {', nor '.join(findings)}, so a reach without a horizon is "
        f"uncertain too. {remedy}"
    )


# A model counts as unstable if its dominant mode would grow by this factor within the log.
UNSTABLE_GROWTH = 20.0


def _warn_if_unstable(model: Filter, record: Record) -> None:
    pole = dominant_eigenvalue(np.linalg.eigvals(model.F))
    log_growth = len(record.readings) * np.log(max(abs(pole), 1))
    if log_growth > np.log(UNSTABLE_GROWTH):
        warn(
            f"the model is unstable, with {describe_eigenvalue(pole)}, though the log is not. "
            "That is right only if feedback held an unstable plant; if not, try another order, or "
            "a richer test"
        )


# A model without inputs explains little if it predicts less than this share of each reading's
# standard deviation.
LEAST_PREDICTION_FIT = 0.05
# A model with inputs explains little if each sensor's simulation fit is below this.
LEAST_SIMULATION_FIT = 0.1
# The simulation fit is judged only if the log lasts for more than this many time constants.
TIME_CONSTANTS_TO_SIMULATE = 20.0


def _explains_little(model: Filter, record: Record, inputs_act: bool) -> bool:
    """Return whether a model of the scaled signals explains little of every reading."""
    has_inputs = model.G.size > 0
    if not has_inputs:
        # The scaled readings have a standard deviation of 1.
        prediction_fits = 1 - np.sqrt(model.covariance.diagonal())
        return bool(prediction_fits.max() < LEAST_PREDICTION_FIT)
    if not inputs_act:
        return True

    pole = dominant_eigenvalue(np.linalg.eigvals(model.F))
    time_constants = len(record.readings) * (1 - abs(pole))
    if time_constants > TIME_CONSTANTS_TO_SIMULATE:
        return bool(simulate_record(model, record).fits.max() < LEAST_SIMULATION_FIT)
    # Noise makes a slow plant drift, which no simulation can follow.
    return False
