"""Who attacks what, and what can be asked about it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Array
from reachsec.detectors import quiet
from reachsec.detectors.detector import Detector
from reachsec.detectors.watch import Watch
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
    watch: Watch = Watch()  # noqa: RUF009 - it is a tuple

    @property
    def model(self) -> Plant:
        """The observer's plant."""
        return self.detector.observer.plant

    @property
    def plant(self) -> Plant:
        """The plant under attack."""
        return self.true_plants[0] if self.true_plants else self.model

    @cached
    def variants(self) -> list["Threat"]:
        """A threat for each true plant."""
        if len(self.true_plants) < 2:
            return [self]
        return [replaced(self, true_plants=(plant,)) for plant in self.true_plants]

    @cached
    def quiet_set(self) -> quiet.QuietSet:
        """What raises no alarm."""
        return quiet.quiet_set(self.detector)

    @cached
    def loop(self) -> Loop:
        """The whole loop."""
        true = self.plant.realisation if self.true_plants else None
        return closed_loop(
            self.detector.observer, self.law, self.actuators, true, self.watch.copies
        )

    @cached
    def error_loop(self) -> Loop:
        """The error by itself, which no controller affects unless there is a true plant."""
        if self.true_plants:
            return self.loop
        return Loop(self.model.realisation, self.detector.observer.realised_gain, None)

    @cached
    def state_loop(self) -> Loop:
        """The whole loop, written so that with no controller no attack is seen to reach x."""
        return self.loop if self.law.is_closed else self.loop.changed(apart=True)

    @cached
    def plant_loop(self) -> Loop:
        """The plant by itself."""
        return self.loop.changed(law=None, apart=True, copies=())

    @property
    def bands(self) -> list[Band]:
        """The alarms' bands, and the ranges that attacked actuators cannot leave."""
        signals, unit = self.model.signals, np.eye(self.model.ninputs)
        return [band for bands in self.watch.bands for band in bands] + [
            Band(f"range {i}", LinearMap(1, {"applied": unit[[i]]}), *signals.ranges[i])
            for i in np.flatnonzero(signals.ranged & (self.actuators > 0))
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
