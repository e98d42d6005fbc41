"""The attack and noise that reach furthest along a direction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.immutable import cached, locked
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.models.bounded_inputs import (
    ACTUATOR_ATTACK,
    DISTURBANCES,
    FORGED_METERS,
    FREE_COMMANDS,
    SET_POINTS,
    BoundedInput,
)
from reachsec.models.controller import ControllerLike
from reachsec.models.plant import sample_times
from reachsec.models.signals import Row
from reachsec.simulation.attack import Attack
from reachsec.simulation.response import SimulationResponse
from reachsec.simulation.schedule import by_label, scheduled_channels, shown_by_meters
from reachsec.simulation.script import Scenario, Script, Setting, forging_attack
from reachsec.simulation.simulate import simulate


class WorstCase(Scenario):
    """An attack, with the noise that helps it most. `HiddenAttackAnalysis.worst_case` builds it.

    The records have ``steps + 1`` samples. Those that are arrays are deviations from the operating
    point, and those that are dicts are in the units of their ranges, as `simulate` takes them.
    Replayed from the initial values below, by `simulate` or by python-control, they arrive at
    `reach` at the last sample. Past its end, a simulation has no noise and shows the detector a
    zero residual, and the disturbances, set points and commands are at the operating point.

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
    output_noise : ndarray
        The part of η that is real motion of the outputs, as (signal, time). See `Plant`.
    initial_state, initial_estimate, initial_controller_state : ndarray
        x, x̂ and the controller's states at the first sample. They are zero but for a risk,
        and then hold what the noise, the disturbances and the set points have left.
    prelude : ndarray
        The residuals, as (signal, time), that the detector saw just before. There are some only
        where a running detector's memory helps the attack, as MEWMA's can.
    """

    def __init__(
        self,
        detector: Detector,
        setting: Setting,
        *,
        attacked: Array,
        bounded_inputs: Sequence[BoundedInput],
        aim: Row,
        of: str,
        reach: float,
        script: Script,
        script_from_rest: Script,
    ) -> None:
        super().__init__(script, setting, np.flatnonzero(attacked).tolist(), bounded_inputs)
        plant = detector.observer.plant
        # The attributes below then share the script's arrays, and take no copies.
        for array in script.arrays:
            locked(array)

        self.reach = reach
        self.direction = aim.state
        self.of = of
        self.steps = script.sample_count - 1
        self.time = sample_times(plant, script.sample_count)
        self.attack = script.injection
        self.actuator_attack = self._record(ACTUATOR_ATTACK, plant.ninputs)
        self.process_noise = script.process_noise
        self.sensor_noise = script.sensor_noise
        self.output_noise = script.output_noise
        self.initial_state = script.state
        self.initial_estimate = script.estimate
        self.initial_controller_state = script.controller_state
        # Zeros at the start of a prelude leave the detector at rest, and are not shown.
        has_begun = np.logical_or.accumulate(script.prelude.any(axis=0))
        self.prelude = detector.whitening.root @ script.prelude[:, has_begun]

        self._detector = detector
        self._label = aim.label
        # Against random noise the attacker cannot count on a prelude, so it follows this plan.
        self._script_from_rest = script_from_rest

    @property
    def controller(self) -> ControllerLike:
        """The controller under which it was found, or None."""
        if self.setting.law is None:
            return None
        return self.setting.law.controller()

    @property
    def disturbances(self) -> dict[str, Array]:
        """Each disturbance by label, as (time,). It is absolute if there is an operating point."""
        return self._by_label(DISTURBANCES, self.script.bounded_inputs, self.steps + 1)

    @property
    def meters(self) -> dict[str, Array]:
        """What each meter shows, as `disturbances`. A protected one shows its disturbance."""
        model = self._detector.observer.plant
        disturbances = self._record(DISTURBANCES, model.ninputs)
        forged = self._record(FORGED_METERS, model.ninputs)
        return shown_by_meters(model, self._bounded_inputs, disturbances, forged)

    @property
    def set_points(self) -> dict[str, Array]:
        """Each set point that has a range, as `disturbances`. A reference is a deviation."""
        return self._by_label(SET_POINTS, self.script.bounded_inputs, self.steps + 1)

    @property
    def commands(self) -> dict[str, Array]:
        """The commands of `Controller.unknown`, as `disturbances`. For any other it is empty.

        The command to an input that has no value in the operating point is a deviation.
        """
        return self._by_label(FREE_COMMANDS, self.script.bounded_inputs, self.steps + 1)

    @property
    def past(self) -> dict[str, dict[str, Array]]:
        """What the ``"disturbances"``, ``"set_points"`` and ``"commands"`` did before the attack.

        Each is as the attribute of that name, and ends just before the first sample. Played from
        rest, they give the initial values, but for the noise's share. There is a past only at a
        risk, and the result has a key only for what moved in it.
        """
        past = self.script.past
        return {name: self._by_label(name, past, record.shape[1]) for name, record in past.items()}

    def _by_label(self, name: str, records: dict[str, Array], length: int) -> dict[str, Array]:
        """Return a port in the form that a user gets. Without a record it rests for a `length`."""
        assert self.setting.law is not None
        model = self._detector.observer.plant
        plant = model if self.setting.true_plant is None else self.setting.true_plant
        channels = scheduled_channels(plant, model, self.setting.law)[name]
        if name in records:
            return by_label(channels, records[name])
        return {label: locked(np.full(length, level)) for label, _, level in channels}

    def _record(self, name: str, size: int) -> Array:
        """Return the script's record of a bounded input, or `size` rows of zeros if it has none."""
        return self.script.bounded_inputs.get(name, np.zeros((size, self.steps + 1)))

    @property
    @cached
    def response(self) -> SimulationResponse:
        """The replay, with its states, errors, residuals and alarms."""
        return simulate(self._detector, self, steps=self.steps + 1)

    def against_random_noise(self, start: int = 0) -> Attack:
        """Return the attack alone, which forges the same residuals whatever the noise is.

        It keeps the forged meters, the disturbances, the set points and an unknown controller's
        commands, all delayed by `start`. Until then the meters are honest and the others play the
        end of their `past`, whose earlier part sets the start. It brings no controller, true plant
        or alarms, so pass them to `simulate`.

        Parameters
        ----------
        start : int
            The first sample that is attacked.
        """
        return forging_attack(self, self._script_from_rest, start)

    def plot(self, ax: Sequence[Axes] | None = None) -> ControlPlot:
        """Draw the replay above the detector's statistic.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            As for `SimulationResponse.plot`.
        """
        return self.response.plot(ax=ax, of=self.of)

    def to_pandas(self) -> Any:
        """Return the replay as a `pandas.DataFrame` with a row for each sample."""
        return self.response.to_pandas()

    def __repr__(self) -> str:
        if not self._label:
            signal = f"the {self.of}"
        elif self.of == "state":
            signal = self._label
        else:
            signal = f"the error in {self._label}"
        return f"<WorstCase: {signal} deviates by {self.reach:.6g} in {self.steps} steps>"
