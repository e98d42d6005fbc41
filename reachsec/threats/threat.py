"""Who attacks what, and what can be asked about it."""

from dataclasses import dataclass
from typing import NamedTuple

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.detectors import quiet
from reachsec.detectors.base import Detector
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import ClosedLoop
from reachsec.models.plant import Plant


@dataclass(eq=False, repr=False)
class Threat(Immutable):
    """A loop, what the attacker holds and for how long, and the assumptions on attack and noise.

    `attacked` says whether each sensor is the attacker's, and `actuators` holds the limit on what
    it can add to each input.
    """

    detector: Detector
    law: ControlLaw
    attacked: Array
    actuators: Array
    horizon: int | None
    noise_set: str
    second_moment: float

    @property
    def plant(self) -> Plant:
        """The plant under attack."""
        return self.detector.observer.plant

    @cached
    def quiet_set(self) -> quiet.QuietSet:
        """What raises no alarm."""
        return quiet.quiet_set(self.detector)

    @cached
    def loop(self) -> ClosedLoop:
        """The whole loop."""
        return ClosedLoop(self.plant.realisation, self.detector.observer.realised_gain, self.law)

    @cached
    def error_loop(self) -> ClosedLoop:
        """The error by itself, which no controller affects."""
        return ClosedLoop(self.plant.realisation, self.detector.observer.realised_gain, None)


class Question(NamedTuple):
    """What is asked about, and at what probability.

    `of` is "error" or "state". `tail` is 1 - p, or the risk if `is_risk`.
    """

    of: str
    tail: float
    is_risk: bool = False
