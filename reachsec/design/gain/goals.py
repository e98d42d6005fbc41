"""What a redesign aims at: how it judges a finished gain, and what steers it there."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from reachsec.design.gain.limit_ratio import RoomObjective
from reachsec.design.gain.objective import Objective
from reachsec.design.gain.volume import VolumeObjective
from reachsec.errors import ReachsecError, UnboundedSetError
from reachsec.sets.ellipsoids.ellipsoid import size
from reachsec.threats.limits import Limit
from reachsec.threats.reachable_sets import outer_bound
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study


class Goal(Protocol):
    """Something to make small."""

    def score(self, study: Study) -> tuple[float, ...]:
        """The verified size, as a key to sort by."""

    def objective(self, study: Study) -> Objective:
        """A smooth stand-in, with the study's detector held as it is."""

    def window(self, study: Study) -> int:
        """The window for which the objective is made."""


class LeastVolume(NamedTuple):
    """The volume of the ellipsoid on the error, by a method."""

    method: str

    def score(self, study: Study) -> tuple[float, ...]:
        """The dimension and the log determinant."""
        return size(outer_bound(study, self.method))

    def objective(self, study: Study) -> Objective:
        """The log mean radius."""
        return VolumeObjective(study, self.window(study), self.method == "paper")

    def window(self, study: Study) -> int:
        """The best window at the study's own gain."""
        if study.sets.attack and len(study.sets.attack.budgets) > 1:
            with contextlib.suppress(ReachsecError):
                return outer_bound(study, self.method).window
        return 1


class MostRoom(NamedTuple):
    """The largest ratio of reach to room over some limits."""

    limits: Sequence[Limit]

    def score(self, study: Study) -> tuple[float, ...]:
        """That ratio."""
        report = SafetyReport(study, self.limits)
        ratio, label = max(zip(report.ratios, report.labels, strict=True))
        if ratio == math.inf:
            raise UnboundedSetError(
                f"the reach towards {label} is infinite for every gain; give the analysis a "
                "horizon="
            )
        return (ratio,)

    def objective(self, study: Study) -> Objective:
        """Its log, with the maximum rounded off."""
        return RoomObjective(study, self.limits)

    def window(self, study: Study) -> int:
        """Reaches take every window at once."""
        return 1
