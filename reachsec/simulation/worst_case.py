"""The attack and noise that reach furthest along a direction."""

from typing import Any

import numpy as np
from control import ControlPlot

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.detectors.base import Detector
from reachsec.models.controller import ControlLaw
from reachsec.models.plant import sample_times
from reachsec.simulation.attack import Attack, AttackStep, Scenario
from reachsec.simulation.covert import PlannedAttack
from reachsec.simulation.response import SimulationResponse
from reachsec.simulation.simulate import simulate


class WorstCase(Scenario):
    """An attack, with the noise that helps it most. `HiddenAttackAnalysis.worst_case` builds it.

    The records have ``steps + 1`` samples. Replayed from x = x̂ = 0, by `simulate` or by
    python-control, they arrive at `reach` at the last sample. Past its end, a simulation has
    no noise and shows the detector a zero residual.

    Attributes
    ----------
    reach : float
        ``direction @ e``, or ``direction @ x``, at the last sample. It is attained, not bounded.
    direction : ndarray
        The direction.
    of : str
        ``"error"`` or ``"state"``.
    steps : int
        The number of steps taken.
    time : ndarray
        The time of each sample.
    attack, process_noise, sensor_noise : ndarray
        The injection δ and the noise v and η, as (signal, time).
    """

    def __init__(
        self,
        detector: Detector,
        loop: ControlLaw,
        attacked: Array,
        direction: Array,
        of: str,
        reach: float,
        records: tuple[Array, Array, Array, Array],
    ) -> None:
        super().__init__(attacked_sensors=np.flatnonzero(attacked).tolist())
        self._detector, self._loop = detector, loop
        self.direction, self.of, self.reach = direction, of, reach
        self._zeta, self.attack, self.process_noise, self.sensor_noise = records
        self.steps = self.attack.shape[1] - 1
        self.time = sample_times(detector.observer.plant, self.steps + 1)

    @property
    def controller(self) -> Any:
        """The controller under which it was found, or None."""
        return self._loop.controller()

    @cached
    def response(self) -> SimulationResponse:
        """The replay, with its states, errors, residuals and alarms."""
        return simulate(self._detector, self, steps=self.steps + 1)

    def inject(self, step: AttackStep) -> Array:
        if step.index <= self.steps:
            return self.attack[:, step.index]
        return step.injection_for(0.0)

    def against_random_noise(self, start: int = 0) -> Attack:
        """Return the attack alone, which forges the same residuals whatever the noise is.

        Parameters
        ----------
        start : int
            The first sample that is attacked.
        """
        return PlannedAttack(self._zeta, start, self.attacked_sensors)

    def plot(self, ax: Any = None) -> ControlPlot:
        """Draw the replay above the detector's statistic.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        return self.response.plot(ax=ax, of=self.of)

    def to_pandas(self) -> Any:
        """Return the replay as a `pandas.DataFrame` with a row for each sample."""
        return self.response.to_pandas()

    def __repr__(self) -> str:
        return f"<WorstCase: the {self.of} reaches {self.reach:.6g} in {self.steps} steps>"
