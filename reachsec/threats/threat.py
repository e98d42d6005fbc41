"""Who attacks what, and what can be asked about it."""

from dataclasses import dataclass
from typing import NamedTuple

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.detectors import quiet
from reachsec.detectors.base import Detector
from reachsec.models.controller import ControlLaw
from reachsec.models.plant import Plant


@dataclass(eq=False, repr=False)
class Threat(Immutable):
    """A detector, the sensors under attack, and the assumptions on the attack and the noise."""

    detector: Detector
    noise_set: str
    second_moment: float
    attacked: Array
    law: ControlLaw

    @property
    def plant(self) -> Plant:
        """The plant under attack."""
        return self.detector.observer.plant

    @cached
    def quiet_set(self) -> quiet.QuietSet:
        """What raises no alarm."""
        return quiet.quiet_set(self.detector)


class Question(NamedTuple):
    """The signal that is asked about, and the probability `tail`, which is 1 - p."""

    of: str
    tail: float
