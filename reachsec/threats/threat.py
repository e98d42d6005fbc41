"""Who attacks what, and what can be asked about it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached, once, replaced
from reachsec.base.types import Array
from reachsec.detectors import quiet
from reachsec.detectors.detector import Detector
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.detectors.watch import Watch, watching
from reachsec.models.closing import closed_loop
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import Band, Loop
from reachsec.models.plant import Plant
from reachsec.numerics.linear_map import LinearMap
from reachsec.threats.dynamics import AttackedLoop, GaussianNoise, InputSets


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
    def quiet_set(self) -> quiet.QuietSet:
        """What raises no alarm."""
        return quiet.quiet_set(self.detector)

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
