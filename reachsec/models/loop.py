"""The loop of plant, observers and controller. Its equations stand here and nowhere else.

    x_c⁺ = A_c x_c + B_c(signals)                   (the controller, as a `ControlLaw`)
    command = C_c x_c + D_c(signals) + inputs at the command junction
    clipped = command + excess + meters
    applied = command + excess + inputs at the actuator junction + disturbances

    x⁺ = F x + G applied + process_noise            (the plant that runs)
    output = C x + D applied                        (a true output also has the output_noise)

    x̂⁺ = F x̂ + G clipped + L residual              (the observer's model)
    reading = C x̂ + D clipped + residual

The controller's B_c and D_c are linear functions of the estimate, the residual, the reading, the
signal ``clipped`` and the set points.

A disturbance is one of the plant's inputs, and its command is zero. So ``clipped`` is all that is
known of the inputs: the clipped commands, what each meter shows, and zero for a disturbance that
has none. A meter shows its disturbance, unless a bounded input takes its place. A true plant may
have further disturbances, which are its last inputs.

The loop is cut wherever something other than a linear block comes in. Each cut is a *port*, which
is a free variable of the equations:

- ``residual``. The controller and the observer depend on the readings only through the residual,
  so an attacker who forges readings in effect chooses it. The signal ``honest`` is what the
  residual would be if nothing were added to the readings.
- ``excess``, which is what clipping adds to the command.
- ``process_noise`` and ``sensor_noise``.
- ``output_noise``, which is the part of the sensor noise that is real motion. The readings hold it
  already, so it enters nothing but `Loop.plant_signal`.
- One port for each `BoundedInput`, under its name.

Whoever uses the loop closes every port. A bound puts each port in a set, and a simulation gives
each a value. All signals are deviations from the operating point, and states are in the
coordinates of a plant's `Realisation`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.bounded_inputs import BoundedInput, Junction, is_moved
from reachsec.models.control_law import ControlLaw
from reachsec.models.signals import Row
from reachsec.numerics.linear_map import CANCELLED, LinearMap, unstacked
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import balance, is_stable, psd_factor
from reachsec.numerics.modes import Subspace, split_by_stability, without_hidden
from reachsec.numerics.realisation import Realisation


def alarm_estimate(index: int) -> str:
    """Return the name of the estimate of one of the observers that limit alarms add."""
    return f"estimate {index}"


def error_of(estimate: str) -> str:
    """Return the name of the error x - x̂ that goes with the name of an estimate."""
    return estimate.replace("estimate", "error")


class Band(NamedTuple):
    """A scalar signal that stays between `low` and `high`, as under a limit alarm.

    `signal` is a function of the loop's named signals, and has one row.
    """

    name: str
    signal: LinearMap
    low: float
    high: float


class AlarmObserver(NamedTuple):
    """A further observer of the model, which a limit alarm watches.

    Attributes
    ----------
    gain : ndarray
        Its gain, as (states, sensors).
    ignored_meters : ndarray
        Whether each input has a meter that this observer does not read, as (inputs,).
    """

    gain: Array
    ignored_meters: Array


class Loop(Immutable):
    """Each signal, and each state's next value, as a linear function of the states and the ports.

    Parameters
    ----------
    model : Realisation
        What the observer takes the plant to be.
    L : ndarray
        The observer's gain, as (states, sensors).
    law : ControlLaw or None
        The controller. None leaves both it and the estimate out of the states, so that only the
        errors remain, or only the plant's state if `holds_plant_state`. A signal that depends on
        the estimate then cannot be evaluated.
    bounded_inputs : sequence of BoundedInput
        The further inputs, each of which becomes a port.
    true_plant : Realisation, optional
        The plant that runs, if it is not the model.
    alarm_observers : sequence of AlarmObserver
        The further observers that limit alarms watch.
    holds_plant_state : bool
        Whether the loop's states are x and the estimates. By default they are x̂ and the errors
        x - x̂, which keep their digits when x is large, and which no controller affects. That
        needs the plant to be the model, so a `true_plant` makes this True.
    tolerance : float
        Terms that cancel to within this share of their size count as zero.

    Attributes
    ----------
    plant : Realisation
        The plant that runs: the true plant, or else the model.
    signals : dict of LinearMap
        ``state``, ``estimate``, ``error``, ``controller``, ``command``, ``clipped``, ``applied``,
        ``output``, ``reading``, ``honest`` and ``set_point``, and the estimate and error of each
        alarm's observer.
    next_states : dict of LinearMap
        The value of each of the loop's states at the next sample.
    layout : dict
        The name and size of each state, in the order in which they are stacked.
    size : int
        The number of stacked states.
    ports, bounded_ports : tuple of str
        The names of all the ports, and of those that belong to the bounded inputs.
    """

    def __init__(
        self,
        model: Realisation,
        L: Array,
        law: ControlLaw | None,
        bounded_inputs: Sequence[BoundedInput],
        *,
        true_plant: Realisation | None = None,
        alarm_observers: Sequence[AlarmObserver] = (),
        holds_plant_state: bool = False,
        tolerance: float = CANCELLED,
    ) -> None:
        self.model = model
        self.L = L
        self.law = law
        self.bounded_inputs = tuple(bounded_inputs)
        self.true_plant = true_plant
        self.alarm_observers = tuple(alarm_observers)
        self.holds_plant_state = holds_plant_state or true_plant is not None
        self.tolerance = tolerance
        self.plant = model if true_plant is None else true_plant

        # The command is first a variable, since it may depend on signals that depend on it.
        signals = self._write_signals()
        next_states = self._write_next_states(signals)
        command = {"command": self._solve_command(signals)}
        self.signals = {name: signal.substituted(command) for name, signal in signals.items()}
        self.next_states = {name: step.substituted(command) for name, step in next_states.items()}

        self.layout = {name: step.rows for name, step in self.next_states.items()}
        self.size = sum(self.layout.values())
        self.bounded_ports = tuple(bounded_input.name for bounded_input in self.bounded_inputs)
        noise_ports = ("process_noise", "sensor_noise", "output_noise")
        self.ports = ("residual", "excess", *noise_ports, *self.bounded_ports)

    def _write_signals(self) -> dict[str, LinearMap]:
        """Return the signals at one sample, by name."""
        model = self.model
        plant = self.plant
        n, m = self.L.shape
        input_count = model.G.shape[1]

        estimate = self._variable("estimate", n)
        if self.holds_plant_state:
            state = self._variable("state", len(plant.F))
        else:
            state = estimate + self._variable("error", n)
        error = self._in_model_coordinates(state) - estimate

        command = self._variable("command", input_count)
        within_range = command + self._variable("excess", input_count)
        clipped = within_range + self._meters()
        applied = self.on_plant_inputs(within_range + self._added_at(Junction.ACTUATOR))
        applied += self._added_at(Junction.DISTURBANCE)
        output = plant.C @ state + plant.D @ applied
        predicted = model.C @ estimate + model.D @ clipped

        controller_size = 0 if self.law is None else len(self.law.A)
        signals = {
            "estimate": estimate,
            "controller": self._variable("controller", controller_size),
            "state": state,
            "error": error,
            "command": command,
            "clipped": clipped,
            "applied": applied,
            "output": output,
            "reading": predicted + self._variable("residual", m),
            "honest": output + self._variable("sensor_noise", m) - predicted,
            "set_point": self._added_at(Junction.SET_POINT),
        }
        for index in range(len(self.alarm_observers)):
            name = alarm_estimate(index)
            if self.holds_plant_state:
                signals[name] = self._variable(name, n)
            else:
                signals[name] = state - self._variable(error_of(name), n)
            signals[error_of(name)] = error + estimate - signals[name]
        return signals

    def _write_next_states(self, signals: dict[str, LinearMap]) -> dict[str, LinearMap]:
        """Return the next value of each state, in the order in which the states are stacked."""
        plant = self.plant
        process_noise = self._variable("process_noise", len(plant.F))
        next_state = plant.F @ signals["state"] + plant.G @ signals["applied"] + process_noise
        next_estimate = self._observer_step("estimate", self.L, signals)

        next_states = {}
        if self.law is not None:
            next_states["estimate"] = next_estimate
            controller_input = self.law.B.substituted(signals)
            next_states["controller"] = self.law.A @ signals["controller"] + controller_input
        if self.holds_plant_state:
            next_states["state"] = next_state
        else:
            next_states["error"] = next_state - next_estimate

        for index, observer in enumerate(self.alarm_observers):
            name = alarm_estimate(index)
            next_alarm_estimate = self._observer_step(name, observer.gain, signals)
            if self.holds_plant_state:
                next_states[name] = next_alarm_estimate
            else:
                next_states[error_of(name)] = next_state - next_alarm_estimate
        return next_states

    def _observer_step(self, name: str, gain: Array, signals: dict[str, LinearMap]) -> LinearMap:
        """Return the next value of a named estimate, whose observer has this gain."""
        model = self.model
        estimate = signals[name]
        known_input = self._known_input(name, signals["clipped"])
        innovation = signals["reading"] - model.C @ estimate - model.D @ known_input
        return model.F @ estimate + model.G @ known_input + gain @ innovation

    def _solve_command(self, signals: dict[str, LinearMap]) -> LinearMap:
        """Return the command as a function of the states and the ports alone."""
        added = self._added_at(Junction.COMMAND)
        if self.law is None:
            return added
        controller_output = self.law.C @ signals["controller"] + self.law.D.substituted(signals)
        return _solve_algebraic_loop(controller_output + added, "command")

    def _added_at(self, junction: Junction) -> LinearMap:
        """Return the sum of the bounded inputs that join the loop at a junction."""
        size = self.model.G.shape[1]
        if junction is Junction.DISTURBANCE:
            size = self.plant.G.shape[1]
        elif junction is Junction.SET_POINT:
            size = 0 if self.law is None else len(self.law.set_points)
        total = LinearMap.zero(size)
        for bounded_input in self.bounded_inputs:
            if bounded_input.junction is junction and size:
                total += self._variable(bounded_input.name, size)
        return total

    def _meters(self) -> LinearMap:
        """Return what the meters show, with zero for each of the model's other inputs."""
        input_count = self.model.G.shape[1]
        is_forged = is_moved(self.bounded_inputs, Junction.METER, input_count)
        meters = self._added_at(Junction.METER)
        for bounded_input in self.bounded_inputs:
            if bounded_input.is_metered.any():
                is_shown = bounded_input.is_metered[:input_count] & ~is_forged
                size = len(bounded_input.ranges)
                selection = np.eye(input_count, size) * is_shown[:, None]
                meters += selection @ self._variable(bounded_input.name, size)
        return meters

    def on_plant_inputs(self, signal: LinearMap) -> LinearMap:
        """Return a signal on the model's inputs with a zero for each further one of the plant's."""
        input_count = self.plant.G.shape[1]
        if signal.rows == input_count:
            return signal
        return np.eye(input_count, signal.rows) @ signal

    def unknown_input(self, estimate: str = "estimate") -> LinearMap:
        """Return the part of the plant's input that the observer of an estimate does not know."""
        known = self._known_input(estimate, self.signals["clipped"])
        return self.signals["applied"] - self.on_plant_inputs(known)

    def _known_input(self, estimate: str, clipped: LinearMap) -> LinearMap:
        """Return the input that the observer of an estimate gets."""
        for index, observer in enumerate(self.alarm_observers):
            if alarm_estimate(index) == estimate and observer.ignored_meters.any():
                return np.diag(1.0 - observer.ignored_meters) @ clipped
        return clipped

    def _variable(self, name: str, size: int) -> LinearMap:
        return LinearMap.variable(name, size, self.tolerance)

    def _in_model_coordinates(self, state: LinearMap) -> LinearMap:
        """Return the plant's state in the model's coordinates.

        If the two differ in size the error has no meaning and is never asked for, so zero will do.
        """
        plant_coordinates = self.plant.coordinates
        model_coordinates = self.model.coordinates
        if state.rows != len(self.model.F):
            return LinearMap.zero(len(self.model.F))
        if self.plant is self.model:
            return state
        if plant_coordinates.are_given and model_coordinates.are_given:
            return state
        to_users_states = plant_coordinates.T  # the change of basis T, and not a transpose
        return model_coordinates.columns(to_users_states) @ state

    def changed(self, **changes: Any) -> "Loop":
        """Return the loop that has other values for some of the constructor's arguments."""
        arguments: dict[str, Any] = {
            "model": self.model,
            "L": self.L,
            "law": self.law,
            "bounded_inputs": self.bounded_inputs,
            "true_plant": self.true_plant,
            "alarm_observers": self.alarm_observers,
            "holds_plant_state": self.holds_plant_state,
            "tolerance": self.tolerance,
        }
        return Loop(**(arguments | changes))

    def without_bounded_inputs(self) -> "Loop":
        """Return the loop with every bounded input at zero, so that only the noise drives it."""
        if not self.bounded_inputs:
            return self
        return self.changed(bounded_inputs=())

    def before_attack(self) -> "Loop":
        """Return the loop whose only bounded inputs are its disturbances and set points."""
        if all(bounded_input.precedes_attack for bounded_input in self.bounded_inputs):
            return self
        return self._without_attack()

    @cached
    def _without_attack(self) -> "Loop":
        kept = [member for member in self.bounded_inputs if member.precedes_attack]
        return self.changed(bounded_inputs=kept)

    def plant_signal(self, rows: Sequence[Row], of: str, estimate: str = "estimate") -> LinearMap:
        """Return some signals of the plant, as a function of the states and the ports.

        If `of` is "error" and not "state", each is less its value in the named `estimate`.
        """
        state_weights = np.array([row.state for row in rows])
        input_weights = np.array([row.input for row in rows])
        # No observer predicts the output noise, so all of it is in an error too.
        noise_part = LinearMap(len(rows), {"output_noise": np.array([row.noise for row in rows])})
        if of == "error":
            error = self.signals[error_of(estimate)]
            state_part = self.model.coordinates.rows(state_weights) @ error
            return state_part + input_weights @ self.unknown_input(estimate) + noise_part
        state_part = self.plant.coordinates.rows(state_weights) @ self.signals["state"]
        return state_part + input_weights @ self.signals["applied"] + noise_part

    def stack(
        self,
        state: Array,
        estimate: Array,
        controller: Array | None = None,
        alarm_estimates: Sequence[Array] | None = None,
    ) -> Array:
        """Return the loop's stacked states, as (size, ...), from its parts, each as (signal, ...).

        By default the controller is at rest, and an alarm's observer has no error. If the loop
        holds the plant's state, that may not be the model's, so the observer then starts as the
        detector's does.
        """
        if controller is None:
            controller = np.zeros((self.layout.get("controller", 0), *estimate.shape[1:]))
        if alarm_estimates is None:
            default = estimate if self.holds_plant_state else state
            alarm_estimates = [default] * len(self.alarm_observers)

        estimates = {"estimate": estimate}
        for index, value in enumerate(alarm_estimates):
            estimates[alarm_estimate(index)] = value
        values = {"state": state, "controller": controller, **estimates}
        if not self.holds_plant_state:
            for name, value in estimates.items():
                values[error_of(name)] = state - value
        return np.concatenate([values[name] for name in self.layout])

    def states_from(self, whole: "Loop") -> Array:
        """Return the matrix that gives this loop's states from those of the whole loop.

        This loop must be a part, or another form, of the `whole`. The shape is (size, whole.size).
        """
        return np.vstack([whole.signals[name].over(whole.layout) for name in self.layout])

    @property
    @cached
    def residual(self) -> LinearMap:
        """The residual when the variable ``injection`` is added to the readings.

        It closes the port ``residual``. Direct terms may make that an algebraic loop.
        """
        honest = self.signals["honest"]
        injection = LinearMap.variable("injection", honest.rows)
        return _solve_algebraic_loop(honest + injection, "residual")

    def forged_residual(self, attacked: Array) -> LinearMap:
        """Return the residual when the attacked sensors show the variable ``wanted``.

        It closes the port ``residual``. `attacked` is a mask, as (sensors,), and the other sensors
        are honest.
        """
        wanted = LinearMap.variable("wanted", len(attacked))
        return _solve_algebraic_loop(self.honest_where_protected(wanted, attacked), "residual")

    def honest_where_protected(self, forged: LinearMap, attacked: Array) -> LinearMap:
        """Return the residual that is `forged` at the attacked sensors, and honest at the rest."""
        pick_attacked = np.diag(attacked.astype(float))
        pick_protected = np.eye(len(attacked)) - pick_attacked
        return pick_attacked @ forged + pick_protected @ self.signals["honest"]

    # The rest of the class describes the loop before an attack. The sensors are honest, and
    # nothing is clipped. What the disturbances and set points do to it is in `service.py`.

    @property
    @cached
    def attack_free(self) -> Array:
        """The dynamics of the stacked states without an attack, as (size, size)."""
        closing = {"residual": self.residual}
        steps = [step.substituted(closing) for step in self.next_states.values()]
        return np.vstack([step.derivative(self.layout) for step in steps])

    @property
    @cached
    def _noise_entry(self) -> Array:
        """How the plant's independent sources of noise enter `attack_free`, as (size, sources)."""
        process_factor, sensor_factor = self.plant.noise
        sources = LinearMap.variable("sources", process_factor.shape[1])
        ports = {"process_noise": process_factor @ sources, "sensor_noise": sensor_factor @ sources}
        ports["residual"] = self.residual.substituted(ports)
        steps = [step.substituted(ports) for step in self.next_states.values()]
        return np.vstack([step.derivative({"sources": sources.rows}) for step in steps])

    def entry_of(self, ports: Sequence[BoundedInput]) -> Array:
        """Return how the entries that some ports use enter `attack_free`, as (size, entries)."""
        return np.vstack([self.direct_gains(step, ports) for step in self.next_states.values()])

    def direct_gains(self, signal: LinearMap, ports: Sequence[BoundedInput]) -> Array:
        """Return what those entries add at once to a function of the states and the ports."""
        closed = signal.substituted({"residual": self.residual})
        gains = [np.zeros((signal.rows, 0))]
        for port in ports:
            gains.append(closed.derivative({port.name: len(port.ranges)})[:, port.is_used])
        return np.hstack(gains)

    @property
    @cached
    def drifting_modes(self) -> Subspace | None:
        """The modes that never settle without an attack, or None if there are none."""
        # The observer is stable, so its error settles and need not be tested.
        may_drift = np.repeat([name != "error" for name in self.layout], [*self.layout.values()])
        if is_stable(self.attack_free[np.ix_(may_drift, may_drift)]):
            return None
        balanced, _, _, scale = balance(self.attack_free, self._noise_entry, np.eye(self.size))
        left, right = split_by_stability(balanced)[0]
        return Subspace(left / scale, right * scale[:, None])

    def settling_part(self, entry: Array) -> tuple[Array, Array]:
        """Return `attack_free` and how some inputs enter it, less the modes that never settle."""
        A = self.attack_free
        if self.drifting_modes is None:
            return A, entry
        left, right = self.drifting_modes
        return A - right @ (left @ A), entry - right @ (left @ entry)

    @property
    @cached
    def running_start(self) -> Array:
        """A factor S of the steady attack-free covariance S S' of the states, as (size, rank).

        An attack on the running plant starts from this spread. Drifting modes are held at zero.
        """
        A, entry = self.settling_part(self._noise_entry)
        return psd_factor(solve_lyapunov(A, entry @ entry.T))

    def covariance_factor(self, signal: LinearMap) -> Array:
        """Return a factor of a signal's covariance in the running start, as (signal.rows, any).

        The signal may be a function of the loop's named signals.
        """
        closed = self.with_honest_sensors(signal)
        from_states = closed.derivative(self.layout) @ self.running_start
        sensor_gain = closed.derivative({"sensor_noise": len(self.plant.C)})
        return np.hstack([from_states, sensor_gain @ self.plant.noise.sensor])

    def sees_drift(self, signal: LinearMap, *, with_noise: bool = True) -> bool:
        """Return whether a disturbance, a set point or the noise makes an honest signal drift."""
        if self.drifting_modes is None:
            return False
        rows = self.with_honest_sensors(signal).derivative(self.layout)
        in_service = self.before_attack()
        drives = in_service.entry_of(in_service.bounded_inputs)
        if with_noise:
            drives = np.hstack([self._noise_entry, drives])
        seen = without_hidden(self.attack_free, drives, rows)
        return seen is None or not is_stable(seen.left @ self.attack_free @ seen.right)

    def with_honest_sensors(self, signal: LinearMap) -> LinearMap:
        """Return a function of the named signals as one of the states and the other ports."""
        return signal.substituted(self.signals).substituted({"residual": self.residual})

    def gradient_in_correction(self, gradient: Array) -> Array:
        """Turn a gradient in the next states, as (size, ...), into one in L r, as (states, ...).

        The estimate gains the correction L r, and the error loses it.
        """
        parts = unstacked(gradient, self.layout)
        return np.subtract(parts.get("estimate", 0.0), parts.get("error", 0.0))

    def start_gradient(self, gradient: Array) -> Array:
        """Turn a gradient in the covariance of the running start into one in L.

        The first is (size, size) and positive semidefinite, and the result is (states, sensors).
        The covariance solves a Lyapunov equation, so this takes the adjoint equation. The loop
        must have no true plant.
        """
        A, entry = self.settling_part(self._noise_entry)
        if self.drifting_modes is not None:
            left, right = self.drifting_modes
            gradient = gradient - left.T @ (right.T @ gradient)
            gradient = gradient - gradient @ right @ left
        start = self.running_start
        residual_factor = self.residual.derivative(self.layout) @ start
        # This is the covariance of the next states with the residual, which L multiplies.
        cross_covariance = A @ (start @ residual_factor.T) + entry @ self.model.noise.sensor.T
        adjoint = solve_lyapunov(A.T, gradient)
        return self.gradient_in_correction(2 * adjoint @ cross_covariance)


def _solve_algebraic_loop(signal: LinearMap, name: str) -> LinearMap:
    """Solve ``name = signal``, and refuse a loop in which that has no solution."""
    try:
        return signal.solved_for(name)
    except np.linalg.LinAlgError:
        raise ModelError(
            "controller and plant form a singular algebraic loop: the controller's direct term "
            "times the plant's D has the eigenvalue 1, so u has no solution; change that gain, "
            "or delay the reading by a sample"
        ) from None
