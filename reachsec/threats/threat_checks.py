"""The checks of a new threat: that its loop can run, and that it is the one that the user means."""

import itertools

import numpy as np

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.detectors import alarm_free
from reachsec.detectors.detector import Detector
from reachsec.detectors.evaluation import run_detector
from reachsec.detectors.offsets import SteadyOffsets
from reachsec.errors import ModelError, warn
from reachsec.models.bounded_inputs import Junction
from reachsec.models.loop import Loop
from reachsec.models.service import steady_residuals
from reachsec.models.stepping import run_record
from reachsec.numerics.quadratic_form import exceedance
from reachsec.threats.threat import Threat


def warn_of_undriven_inputs(threat: Threat) -> None:
    """Warn of inputs that have a range, but that nothing moves. They are probably loads."""
    model = threat.model
    is_driven = threat.law.drives
    for junction in (Junction.COMMAND, Junction.ACTUATOR):
        is_driven = is_driven | threat.is_moved_at(junction)
    for plant in threat.true_plants:
        is_driven = is_driven | plant.signals.is_disturbance[: model.ninputs]

    labels = list(itertools.compress(model.axes.inputs.shown_labels, threat.ranged & ~is_driven))
    if labels:
        remedy = "leave it out of input_range" if threat.law.is_closed else "pass controller="
        warn(
            f"input_range gives a range to {listing(labels)}, which no controller or attacker "
            "drives, so it stays at the operating point in every result. If it is a load that "
            "moves within that range, name it in the plant's disturbances or measured_disturbances "
            f"instead; if not, {remedy}"
        )


def check_threat(threat: Threat) -> None:
    """Refuse a threat whose loop cannot run, and warn of a detector that nobody would run on it.

    Each loop that can fail is built now, so that the error comes where the analysis is made.
    """
    threat.loop_alarms  # noqa: B018 - an alarm that does not fit the plant is refused now
    if not (threat.law.is_closed or threat.true_plants):
        return
    for index, variant in enumerate(threat.variants):
        name = f"true_plant[{index}]" if len(threat.variants) > 1 else "true_plant"
        try:
            loop = variant.loop
        except ModelError as refusal:
            raise ModelError(str(refusal).replace("true_plant", name, 1)) from None
        if threat.true_plants:
            _warn_of_false_alarms(loop, threat.detector, name)


# A true plant may raise this many times the false alarms that the detector is meant to.
TOLERATED_FALSE_ALARMS = 5.0
# A rate below this troubles nobody: it is one alarm in thirty years at a thousand samples a second.
NEGLIGIBLE_RATE = 1e-12


def _warn_of_false_alarms(loop: Loop, detector: Detector, name: str) -> None:
    """Warn if the detector alarms far more often on the true plant `name` than on the model."""
    offsets = _likely_worst_offsets(loop, detector)
    rate = _false_alarm_rate_in(loop, detector, offsets)
    if rate > NEGLIGIBLE_RATE and rate > TOLERATED_FALSE_ALARMS * detector.false_alarm_rate:
        where = name
        remedy = "calibrate it on the real plant"
        if offsets.any():
            where += ", with its disturbances and set points at the worst ends of their ranges,"
            remedy += ", or give the model the same disturbances"
        warn(
            f"without any attack, the detector would alarm on {where} at a rate of about "
            f"{rate:.2g}, and not {detector.false_alarm_rate:.2g}. It could not be run so, and a "
            f"higher threshold lets an attack reach further; {remedy}"
        )


# No more offsets than this are tried, which limits the memory that their runs take.
MOST_OFFSETS = 16


def _likely_worst_offsets(loop: Loop, detector: Detector) -> Array:
    """Return offsets that steady disturbances and set points give ζ, as (count, sensors).

    They are the longest, and the furthest on each side of a sensor, as a test may watch only that.
    """
    whitening = detector.whitening
    gains, ranges = steady_residuals(loop)
    if not len(ranges):
        return np.zeros((1, len(gains)))
    offsets = SteadyOffsets(whitening.inverse @ gains, ranges)
    along_sensors = offsets.corners_along(np.vstack([whitening.scores, -whitening.scores]))
    corners = np.unique(np.vstack([offsets.farthest_corner, along_sensors]), axis=0)
    candidates = offsets.at(corners)
    longest_first = np.argsort(-np.linalg.norm(candidates, axis=1), kind="stable")
    return candidates[longest_first[:MOST_OFFSETS]]


def _false_alarm_rate_in(loop: Loop, detector: Detector, offsets: Array) -> float:
    """Return an estimate of the share of attack-free samples that alarm, at the worst offset."""
    if loop.sees_drift(loop.residual):
        return 1.0
    # A sample whose |ζ|² is above the budget for one sample is sure to alarm.
    zeta_factor = detector.whitening.inverse @ loop.covariance_factor(loop.residual)
    budget = alarm_free.declared_budget(detector, 1)
    if zeta_factor.any():
        variances, directions = np.linalg.eigh(zeta_factor @ zeta_factor.T)
        rate = max(exceedance(variances, budget, means) for means in offsets @ directions)
    else:
        rate = float((offsets**2).sum(axis=1).max() > budget)
    has_memory = detector.start(1).size > 0
    if has_memory or detector.quiet_symmetry != "norm":
        rate = max(rate, _simulated_false_alarm_rate(loop, detector, offsets))
    return rate


# A detector with memory is tried on this many samples.
SIMULATED_SAMPLES = 10_000
# Fewer alarms than this say too little about their rate.
FEWEST_ALARMS = 20


def _simulated_false_alarm_rate(loop: Loop, detector: Detector, offsets: Array) -> float:
    """Return the highest share of alarms in a seeded run of the linear loop, or 0 if few come."""
    process_factor, sensor_factor = loop.plant.noise
    rng = np.random.default_rng(0)
    sources = rng.standard_normal((process_factor.shape[1], SIMULATED_SAMPLES))
    records = {"process_noise": process_factor @ sources, "sensor_noise": sensor_factor @ sources}
    unattacked = loop.without_bounded_inputs()
    residual = unattacked.residual.without("injection")
    with np.errstate(all="ignore"):
        history = run_record(unattacked, np.zeros(loop.size), records, residual)
        noise = detector.whitening.inverse @ history["residual"]
        zeta = noise[:, None] + offsets.T[:, :, None]  # Each offset is a trial.
        if not np.isfinite(zeta).all():
            return 0.0
        _, alarms = run_detector(detector, zeta)
    most_alarms = alarms.sum(axis=1).max()
    if most_alarms < FEWEST_ALARMS:
        return 0.0
    return most_alarms / SIMULATED_SAMPLES
