"""The attack and noise that reach furthest along a direction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.immutable import cached, locked
from reachsec.base.types import Array, Signal
from reachsec.detectors.detector import Detector
from reachsec.models.controller import ControllerLike
from reachsec.models.plant import sample_times
from reachsec.models.signals import Row
from reachsec.simulation.attack import Attack, AttackStep, Scenario, Script, Setting
from reachsec.simulation.builtin_attacks import PlannedAttack, sample_of
from reachsec.simulation.response import SimulationResponse
from reachsec.simulation.simulate import simulate


class WorstCase(Scenario):
    """An attack, with the noise that helps it most. `HiddenAttackAnalysis.worst_case` builds it.

    The records have ``steps + 1`` samples, and are deviations from the operating point. Replayed
    from the initial values below, by `simulate` or by python-control, they arrive at `reach` at
    the last sample. Past its end, a simulation has no noise and shows the detector a zero residual.

    Attributes
    ----------
    reach : float
        The signal at the last sample. It is attained, not bounded.
    direction : ndarray
        The signal's weights on the state, or on the error.
    of : str
        ``"error"`` or ``"state"``.
    steps : int
        The number of steps taken.
    time : ndarray
        The time of each sample.
    attack, actuator_attack : ndarray
        What is added to the readings, δ, and to the inputs, as (signal, time).
    process_noise, sensor_noise : ndarray
        The noise v and η, as (signal, time).
    initial_state, initial_estimate, initial_controller_state : ndarray
        x, x̂ and the controller's states at the first sample. They are zero but for a risk.
    prelude : ndarray
        The residuals, as (signal, time), that the detector saw just before. There are some only
        where a running detector's memory helps the attack, as MEWMA's can.
    """

    def __init__(
        self,
        detector: Detector,
        setting: Setting,
        attacked: Array,
        actuators: Array,
        aim: Row,
        of: str,
        reach: float,
        script: Script,
        forged: tuple[Array, Array],
    ) -> None:
        held: dict[Signal, float] = {int(i): actuators[i] for i in np.flatnonzero(actuators)}
        sensors = np.flatnonzero(attacked).tolist()
        super().__init__(attacked_sensors=sensors, attacked_actuators=held or None)
        script = Script(*map(locked, script))
        self._detector, self.setting, self.script, self._forged = detector, setting, script, forged
        self._label, self.direction, self.of, self.reach = aim.label, aim.state, of, reach
        self.attack, self.actuator_attack, self.process_noise, self.sensor_noise = script[:4]
        self.initial_state, self.initial_estimate, self.initial_controller_state = script[4:7]
        self.prelude = (
            detector.whitening.root @ script.prelude[:, script.prelude.any(0).cumsum() > 0]
        )
        self.steps = self.attack.shape[1] - 1
        self.time = sample_times(detector.observer.plant, self.steps + 1)

    @property
    def controller(self) -> ControllerLike:
        """The controller under which it was found, or None."""
        return self.setting.law and self.setting.law.controller()

    @property
    @cached
    def response(self) -> SimulationResponse:
        """The replay, with its states, errors, residuals and alarms."""
        return simulate(self._detector, self, steps=self.steps + 1)

    def inject(self, step: AttackStep) -> Array:
        if step.index <= self.steps:
            return self.attack[:, step.index]
        return step.injection_for(0.0)

    def actuate(self, step: AttackStep) -> Array:
        return sample_of(self.actuator_attack, step.index)

    def against_random_noise(self, start: int = 0) -> Attack:
        """Return the attack alone, which forges the same residuals whatever the noise is.

        Parameters
        ----------
        start : int
            The first sample that is attacked.
        """
        return PlannedAttack(*self._forged, start, self)

    def plot(self, ax: Sequence[Axes] | None = None) -> ControlPlot:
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
        what = f"the {self.of}"
        if self._label:
            what = self._label if self.of == "state" else f"the error in {self._label}"
        return f"<WorstCase: {what} deviates by {self.reach:.6g} in {self.steps} steps>"
