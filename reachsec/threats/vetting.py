"""Refusing a threat whose loop cannot run, and warning of one that would not be run."""

import numpy as np

from reachsec.base.warning import warn
from reachsec.detectors import quiet
from reachsec.detectors.running import run
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.numerics.matrices import instability
from reachsec.numerics.quadratic_form import exceedance
from reachsec.threats.threat import Threat

# A true plant may raise this many times the false alarms that the detector is meant to.
FAR_MORE = 5.0
# A detector with memory is tried on this many samples, of which this many must alarm.
TRIED_SAMPLES, FEWEST_ALARMS = 10_000, 20


def vet(threat: Threat) -> None:
    """Build each loop now, so that a fault shows where the analysis is made."""
    require_bounded_copies(threat)
    several = len(threat.variants) > 1
    for index, variant in enumerate(threat.variants):
        name = f"true_plant[{index}]" if several else "true_plant"
        try:
            if threat.law.is_closed or threat.true_plants:
                variant.loop  # noqa: B018
        except ModelError as refusal:
            raise ModelError(str(refusal).replace("true_plant", name, 1)) from None
        if threat.true_plants:
            _warn_of_false_alarms(variant, name)


def require_bounded_copies(threat: Threat) -> None:
    """Refuse an alarm's observer whose error grows without end."""
    model, copies = threat.model.realisation, threat.watch.copies
    for gain in copies if threat.horizon is None else ():
        if problem := instability(np.linalg.eigvals(model.F - gain @ model.C)):
            raise UnboundedSetError(
                "the alarm's observer is a copy of an unstable plant: it never corrects "
                f"{problem}, so its error has no bound; give the analysis a horizon=, or protect "
                "a sensor that sees this mode"
            )


def _warn_of_false_alarms(threat: Threat, name: str) -> None:
    loop, detector, rate = threat.loop, threat.detector, 1.0
    if not loop.sees_drift(loop.residual):
        zeta = detector.whitening.inverse @ loop.spread(loop.residual)
        weights = np.linalg.eigvalsh(zeta @ zeta.T)
        rate = exceedance(weights, quiet.declared_budget(detector, 1)) if zeta.any() else 0.0
        if detector.start(1).size or detector.quiet_symmetry != "norm":
            rate = max(rate, _tried(threat))
    if rate and rate > FAR_MORE * detector.false_alarm_rate:
        warn(
            f"without any attack, the detector would alarm on {name} at a rate of about "
            f"{rate:.2g}, and not {detector.false_alarm_rate:.2g}. It could not be run so, and a "
            "higher threshold lets an attack reach further; calibrate it on the real plant"
        )


def _tried(threat: Threat) -> float:
    """The share of samples that alarm in a seeded run, if they are enough to tell."""
    loop, rng = threat.loop, np.random.default_rng(0)
    sources = rng.standard_normal((loop.plant.noise.process.shape[1], TRIED_SAMPLES))
    v, eta = (factor @ sources for factor in loop.plant.noise)
    ports = {"process_noise": v, "sensor_noise": eta, "injection": 0 * eta}
    with np.errstate(all="ignore"):
        zeta = threat.detector.whitening.inverse @ loop.run(np.zeros(loop.size), ports)["residual"]
        count = run(threat.detector, zeta[:, None])[1].sum() if np.isfinite(zeta).all() else 0
    return count / TRIED_SAMPLES if count >= FEWEST_ALARMS else 0.0
