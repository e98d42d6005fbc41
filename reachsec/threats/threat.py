"""Who attacks what, and what can be asked about it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached, once, replaced
from reachsec.base.types import Array
from reachsec.detectors import alarm_free
from reachsec.detectors.detector import Detector
from reachsec.detectors.evaluation import run
from reachsec.detectors.limit_alarm import LimitAlarm, Watch, watching
from reachsec.errors import ModelError, UnboundedSetError, warn
from reachsec.models.closed_loop import closed_loop
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import Band, Loop
from reachsec.models.plant import Plant
from reachsec.numerics.linear_map import LinearMap
from reachsec.numerics.matrices import instability
from reachsec.numerics.quadratic_form import exceedance
from reachsec.threats.attacked_loop import AttackedLoop, GaussianNoise, InputSets


@dataclass(eq=False, repr=False)
class Threat(Immutable):
    """A loop, what the attacker holds and for how long, and the assumptions on attack and noise.

    `attacked` says whether each sensor is the attacker's, and `actuators` holds the limit on what
    it can add to each input. With several `true_plants`, only its `variants` have a loop.
    """

    detector: Detector
    law: ControlLaw
    attacked: Array
    actuators: Array
    horizon: int | None
    noise_set: str
    second_moment: float
    true_plants: tuple[Plant, ...] = ()
    alarms: tuple[LimitAlarm, ...] = ()
    has_ranges: bool = True

    @property
    def model(self) -> Plant:
        """The observer's plant."""
        return self.detector.observer.plant

    @property
    def plant(self) -> Plant:
        """The plant under attack."""
        return self.true_plants[0] if self.true_plants else self.model

    @property
    @cached
    def variants(self) -> list["Threat"]:
        """A threat for each true plant."""
        if len(self.true_plants) < 2:
            return [self]
        return [replaced(self, true_plants=(plant,)) for plant in self.true_plants]

    @property
    def linear(self) -> "Threat":
        """The threat to the model by itself: no true plant, no ranges and no limit alarms."""
        if not (self.true_plants or self.alarms or np.isfinite(self.ranges).any()):
            return self
        return once(
            self, "linear", lambda: replaced(self, true_plants=(), alarms=(), has_ranges=False)
        )

    @property
    def ranges(self) -> Array:
        """The low and the high of each input, as deviations."""
        return np.where(self.has_ranges, self.model.signals.ranges, [-np.inf, np.inf])

    @property
    def clipped(self) -> Array:
        """Whether each input has a range, and a command to be clipped to it."""
        return np.isfinite(self.ranges).any(1) & self.law.drives

    @property
    def is_symmetric(self) -> bool:
        """Whether every range and alarm has the operating point in its middle."""
        ends = [*self.ranges, *((band.low, band.high) for band in self.bands)]
        return all(low == -high for low, high in ends)

    @property
    @cached
    def watch(self) -> Watch:
        """What the limit alarms add to the loop."""
        return watching(self.alarms, self.detector.observer)

    @property
    @cached
    def quiet_set(self) -> alarm_free.QuietSet:
        """What raises no alarm."""
        return alarm_free.quiet_set(self.detector)

    @property
    @cached
    def loop(self) -> Loop:
        """The whole loop."""
        true = self.plant.realisation if self.true_plants else None
        return closed_loop(
            self.detector.observer, self.law, self.actuators, true, self.watch.copies
        )

    @property
    @cached
    def error_loop(self) -> Loop:
        """The error by itself, which no controller affects unless there is a true plant."""
        if self.true_plants:
            return self.loop
        return Loop(self.model.realisation, self.detector.observer.realised_gain, None)

    @property
    @cached
    def state_loop(self) -> Loop:
        """The whole loop, written so that with no controller no attack is seen to reach x."""
        return self.loop if self.law.is_closed else self.loop.changed(apart=True)

    @property
    @cached
    def plant_loop(self) -> Loop:
        """The plant by itself."""
        return self.loop.changed(law=None, apart=True, copies=())

    @property
    def bands(self) -> list[Band]:
        """The alarms' bands, and the ranges that attacked actuators cannot leave."""
        unit = np.eye(self.model.ninputs)
        return [band for bands in self.watch.bands for band in bands] + [
            Band(f"range {i}", LinearMap(1, {"applied": unit[[i]]}), *self.ranges[i])
            for i in np.flatnonzero(np.isfinite(self.ranges).any(1) & (self.actuators > 0))
        ]

    def attacked_loop(self, sets: InputSets, loop: Loop, of: str) -> AttackedLoop:
        """A form of the loop, under attack."""
        whole = self.loop if isinstance(sets.noise, GaussianNoise) else loop
        return AttackedLoop(loop, whole, self.detector.whitening.root, self.attacked, sets, of)


class Question(NamedTuple):
    """What is asked about, and at what probability.

    `of` is "error" or "state". `tail` is 1 - p, or the risk if `is_risk`.
    """

    of: str
    tail: float
    is_risk: bool = False


# Refusing a threat whose loop cannot run, and warning of one that would not be run.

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
        rate = exceedance(weights, alarm_free.declared_budget(detector, 1)) if zeta.any() else 0.0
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
