"""The loop under attack, written as a linear system whose inputs lie in known sets.

A `Loop` has free ports. This file closes every one of them with an input that lies in a set. The
result is a `DrivenSystem`, ``s⁺ = A s + B u``, whose reach the folder `sets` can bound.

=====================  ==========================================================================
What is in the loop    What it becomes
=====================  ==========================================================================
The residual           r = Σ^(1/2) ζ, where ζ is any sequence that raises no alarm. That is the
                       output of the detector's filter, which the input ``attack`` drives.
The noise              Up to three inputs in balls, or for a risk one Gaussian input.
A bounded input        One scalar input in an interval for each of its entries.
A protected sensor     The constraint that its entry of r is the honest one.
A band, as of an alarm An input in the interval, and the constraint that the signal equals it.
A clip                 An input (command, excess) in a polygon around the clip's graph, and the
                       constraint that the loop's command equals its first entry.
=====================  ==========================================================================

The state s holds the loop's states, and then those of the detector's filter. A *functional* is a
row of weights on the stacked (s, u) of one sample. Σ is the covariance of the residual.

An input's *budgets* map a number of samples in a row to the most energy that it may have in them.
So ``{1: 4.0}`` is the ball of radius 2. An *output injection* adds K times a constraint, which is
zero, to the next state. That changes no trajectory, but can make A stable. It is not the attacker's
``injection``, which is what is added to the readings.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.detectors.alarm_free import QuietSet
from reachsec.models.attacked_sensors import protected_part
from reachsec.models.bounded_inputs import BoundedInput, Entry
from reachsec.models.loop import Band, Loop
from reachsec.models.signals import Row
from reachsec.numerics.linear_map import CANCELLED, LinearMap, left_out, unstacked
from reachsec.sets.ellipsoids.gradient import Gradient
from reachsec.sets.inputs import Input, Oracle, Polytope
from reachsec.sets.past import Past
from reachsec.sets.system import GAUSSIAN, DrivenSystem, Gaussian

# The name of the input that drives ζ, and of the constraint that the protected sensors add.
ATTACK = "attack"
PROTECTED = "protected sensors"
# The names of the inputs for the sensor noise, and for the output noise that no reading shows.
SENSOR_NOISE = "sensor noise"
UNREAD_NOISE = "unread noise"


def clip_name(index: int) -> str:
    """Return the name of the input, and of the constraint, that stand for one input's clip."""
    return f"clip {index}"


def entry_name(entry: Entry) -> str:
    """Return the name of the input that stands for one entry of a bounded input."""
    return f"{entry.name} {entry.position}"


class BoundedNoise(NamedTuple):
    """The sets in which the noise lies, in the user's units.

    They are for the process noise v, the sensor noise η, and the part of the output noise that no
    reading shows.
    """

    process: Input
    sensor: Input
    unread: Input


class GaussianNoise(NamedTuple):
    """The plant's own Gaussian noise, and a Gaussian start, which are bounded together.

    Attributes
    ----------
    radius : float
        How many standard deviations a bound allows for them.
    start : ndarray
        A factor of the covariance of the whole loop's first states, as (states, rank).
    past : Past or None
        What the disturbances and set points can have added to those states.
    """

    radius: float
    start: Array
    past: Past | None = None


class InputSets(NamedTuple):
    """The sets in which the inputs lie. The bounded inputs bring their own, with the loop.

    Attributes
    ----------
    attack : QuietSet or None
        The sequences ζ that the attacker may show, or None for honest sensors.
    noise : BoundedNoise or GaussianNoise
        The noise.
    bands : sequence of Band
        The signals that stay within an interval.
    clips : dict
        For the index of each input that clips, a polygon that holds its (command, excess), or
        just an interval that holds its excess. Any other input never clips.
    """

    attack: QuietSet | None
    noise: BoundedNoise | GaussianNoise
    bands: Sequence[Band] = ()
    clips: Mapping[int, Polytope] = {}


class AttackedLoop(Immutable):
    """A loop whose ports are closed by inputs in sets.

    Parameters
    ----------
    loop : Loop
        As much of the loop as the question needs.
    whole : Loop
        The whole loop, to whose states a Gaussian start refers. It may be `loop` itself.
    root : ndarray
        Σ^(1/2), as (sensors, sensors).
    attacked : ndarray
        Whether each sensor is attacked, as (sensors,).
    sets : InputSets
        Where the inputs lie.
    of : {"state", "error"}
        What the system puts out.

    Attributes
    ----------
    ports : dict of LinearMap
        Each of the loop's ports, as a function of the system's states and inputs.
    zeta, given_noise : LinearMap
        The same for ζ, and for the process noise in the user's coordinates.
    """

    def __init__(
        self, loop: Loop, whole: Loop, root: Array, attacked: Array, sets: InputSets, of: str
    ) -> None:
        self.loop = loop
        self.attacked = attacked
        self.sets = sets
        self._whole = whole
        self._root = root
        self._of = of
        # The steps below fill these in. Each constraint is a function that must be zero.
        self._inputs: dict[str, Input] = {}
        self._constraints: dict[str, LinearMap] = {}

        self.zeta, self._next_filter_state = self._add_attack()
        self.given_noise, ports = self._add_noise()
        for bounded_input in loop.bounded_inputs:
            ports[bounded_input.name] = self._add_bounded_input(bounded_input)
        ports["excess"] = self._add_clips()
        if sets.attack is None:
            ports["residual"] = loop.residual.without("injection").substituted(ports)
        else:
            ports["residual"] = root @ self.zeta
        for band in sets.bands:
            self._add_band(band)
        for name in loop.ports:
            if name not in ports:
                raise left_out(name)
        self.ports = ports

        self._state_layout = loop.layout | {"filter": self._next_filter_state.rows}
        input_layout = {name: member.factor.shape[1] for name, member in self._inputs.items()}
        if isinstance(sets.noise, GaussianNoise):
            input_layout[GAUSSIAN] = self._source_count
        self._layout = self._state_layout | input_layout

    def _add_attack(self) -> tuple[LinearMap, LinearMap]:
        """Add the input that drives the detector's filter. Return ζ and the filter's next state."""
        quiet_set = self.sets.attack
        if quiet_set is None:
            self._add_ball(ATTACK, 0, {1: 0.0})
            return LinearMap.zero(len(self._root)), LinearMap.zero(0)
        A, B, C, D = quiet_set.filter
        filter_state = LinearMap.variable("filter", len(A))
        attack = self._add_ball(ATTACK, D.shape[1], quiet_set.budgets, quiet_set.oracle)
        return C @ filter_state + D @ attack, A @ filter_state + B @ attack

    @property
    def _source_count(self) -> int:
        """The number of Gaussian sources: those of v and η, and then those that are unread."""
        plant = self.loop.plant
        return int(plant.noise.process.shape[1] + plant.output_noise.unread.shape[1])

    def _add_noise(self) -> tuple[LinearMap, dict[str, LinearMap]]:
        """Add the noise. Return v in the user's coordinates, and the ports of the noise."""
        noise = self.sets.noise
        plant = self.loop.plant
        from_readings, unread_factor = plant.output_noise
        if isinstance(noise, GaussianNoise):
            sources = LinearMap.variable(GAUSSIAN, self._source_count)
            unread = LinearMap.zero(len(self._root))
            if unread_factor.size:
                read_count = plant.noise.process.shape[1]
                picks_read, picks_unread = np.vsplit(np.eye(sources.rows), [read_count])
                unread = unread_factor @ picks_unread @ sources
                sources = picks_read @ sources
            ports = {
                "process_noise": plant.noise.process @ sources,
                "sensor_noise": plant.noise.sensor @ sources,
            }
            ports["output_noise"] = from_readings @ ports["sensor_noise"] + unread
            return plant.given_noise.process @ sources, ports

        process, sensor, _ = noise
        process_input = self._add_ball("process noise", process.factor.shape[1], process.budgets)
        ports = {"process_noise": plant.coordinates.into(process.factor) @ process_input}
        if self.sets.attack is not None and self.attacked.all() and not from_readings.any():
            # The attacker overwrites every reading, and its noise with it.
            ports["sensor_noise"] = LinearMap.zero(len(self._root))
        else:
            sensor_input = self._add_ball(SENSOR_NOISE, sensor.factor.shape[1], sensor.budgets)
            ports["sensor_noise"] = sensor.factor @ sensor_input
        ports["output_noise"] = from_readings @ ports["sensor_noise"]
        if unread_factor.size:
            factor = noise.unread.factor
            unread_input = self._add_ball(UNREAD_NOISE, factor.shape[1], noise.unread.budgets)
            ports["output_noise"] += factor @ unread_input
        return process.factor @ process_input, ports

    def _add_bounded_input(self, bounded_input: BoundedInput) -> LinearMap:
        """Add a scalar input for each entry that is used, and return the port that they make."""
        identity = np.eye(len(bounded_input.ranges))
        columns = {}
        for index in np.flatnonzero(bounded_input.is_used).tolist():
            name = entry_name(Entry(bounded_input.name, index))
            low, high = bounded_input.ranges[index]
            if low == -high and high < np.inf:
                # An even interval is a ball, which is quicker to bound than a polytope.
                self._add_ball(name, 1, {1: high**2})
            else:
                self._add_polytope(name, Polytope.interval(low, high))
            columns[name] = identity[:, index : index + 1]
        return LinearMap(len(identity), columns, CANCELLED if columns else 0.0)

    def _add_clips(self) -> LinearMap:
        """Add an input for each clip, and return the excess that they make."""
        command = self.loop.signals["command"]
        identity = np.eye(command.rows)
        excess = LinearMap.zero(command.rows)
        for index, polytope in self.sets.clips.items():
            point = self._add_polytope(clip_name(index), polytope)
            entries = np.eye(point.rows)
            excess += np.outer(identity[index], entries[-1]) @ point
            if point.rows == 2:
                mismatch = identity[[index]] @ command - entries[:1] @ point
                self._constraints[clip_name(index)] = mismatch
        return excess

    def _add_band(self, band: Band) -> None:
        """Add an input in the band's interval, and the constraint that the signal equals it."""
        level = self._add_polytope(band.name, Polytope.interval(band.low, band.high))
        self._constraints[band.name] = band.signal.substituted(self.loop.signals) - level

    def _add_ball(
        self, name: str, size: int, budgets: Mapping[int, float], oracle: Oracle | None = None
    ) -> LinearMap:
        """Add an input with budgets on its energy, and return it as a variable.

        Its columns of B are not known until the ports are closed, and `system` fills them in.
        """
        self._inputs[name] = Input(np.zeros((0, size)), budgets, oracle)
        return LinearMap.variable(name, size)

    def _add_polytope(self, name: str, polytope: Polytope) -> LinearMap:
        """Add an input that lies in a polytope, and return it as a variable."""
        size = polytope.corners.shape[2]
        self._inputs[name] = Input.within(np.zeros((0, size)), polytope)
        return LinearMap.variable(name, size)

    def functionals(self, signal: LinearMap) -> Array:
        """Return a function of the loop's states and ports as functionals, one for each row."""
        return signal.substituted(self.ports).over(self._layout)

    def of_rows(self, rows: Sequence[Row]) -> LinearMap:
        """Return signals of the plant, or their errors, as a function of the states and ports."""
        return self.loop.plant_signal(rows, self._of)

    def seen_through(self, signal: LinearMap) -> DrivenSystem:
        """Return the system whose outputs are a function of the loop's states and ports."""
        return self.system.seen_through(self.functionals(signal))

    def named(self, stacked: Array) -> dict[str, Array]:
        """Split rows of the stacked (s, u) into each state and input, as (its size, rows)."""
        return unstacked(stacked.T, self._layout)

    @property
    @cached
    def system(self) -> DrivenSystem:
        """The driven system. It puts out the plant's state or the error, in the user's units."""
        step_matrix = np.vstack([self.functionals(step) for step in self._next_states()])
        A = np.ascontiguousarray(step_matrix[:, : len(step_matrix)])
        columns_of_B = {name: block.T for name, block in self.named(step_matrix).items()}
        inputs = {}
        for name, member in self._inputs.items():
            inputs[name] = member._replace(factor=columns_of_B[name])

        gaussian = None
        memory = []
        past = None
        noise = self.sets.noise
        if isinstance(noise, GaussianNoise):
            start = self._from_whole(noise.start)
            gaussian = Gaussian(columns_of_B[GAUSSIAN], start, noise.radius)
            memory = self._filter_memory()
            if noise.past is not None:
                past = noise.past.mapped(self._from_whole(np.eye(self._whole.size)))

        constraints = {}
        injection_gains = []
        if self.sets.attack is not None and not self.attacked.all():
            injection = self.ports["residual"] - self.loop.signals["honest"]
            constraints[PROTECTED] = self.functionals(injection)[~self.attacked]
            injection_gains.append(self._gain_on_protected_sensors())
        for name, mismatch in self._constraints.items():
            constraints[name] = self.functionals(mismatch)

        return DrivenSystem(
            A,
            inputs,
            self._output_matrix(),
            gaussian=gaussian,
            memory=memory,
            past=past,
            constraints=constraints,
            injection_gains=injection_gains,
        )

    def _next_states(self) -> list[LinearMap]:
        """Return the next value of each of the system's states, with the ports still open."""
        next_states = list(self.loop.next_states.values())
        alarm_count = len(self.loop.alarm_observers)
        if self.sets.attack is not None and alarm_count:
            # The constraint says that a protected sensor's residual is honest. Writing that into
            # an alarm's observer shows at once that the attacker has no way in through that sensor.
            residual = LinearMap.variable("residual", len(self.attacked))
            as_read = {"residual": self.loop.honest_where_protected(residual, self.attacked)}
            for index in range(-alarm_count, 0):  # the loop stacks the alarms' observers last
                next_states[index] = next_states[index].substituted(as_read)
        return [*next_states, self._next_filter_state]

    def _from_whole(self, columns: Array) -> Array:
        """Return the system's first states for each column of the whole loop's."""
        if self.loop is not self._whole:
            columns = self.loop.states_from(self._whole) @ columns
        return np.pad(columns, [(0, self._state_layout["filter"]), (0, 0)])

    def _filter_memory(self) -> list[Array]:
        """Return the factors of what a running detector remembers, on the system's states."""
        if self.sets.attack is None:
            return []
        padding = [(self.loop.size, 0), (0, 0)]
        return [np.pad(factor, padding) for factor in self.sets.attack.memory]

    def _gain_on_protected_sensors(self) -> Array:
        """Return a good gain for output injection, as (states, rows of all constraints).

        Under it, the protected residuals fix the part of r that is correlated with them.
        """
        projection = protected_part(self._root @ self._root.T, self.attacked)
        gain = self.residual_entry(None) @ projection[:, ~self.attacked]
        return np.pad(gain, [(0, 0), (0, len(self._constraints))])

    def _output_matrix(self) -> Array | None:
        """Return the matrix from s to the output, or None if that is the identity."""
        realisation = self.loop.model if self._of == "error" else self.loop.plant
        output = self.loop.signals[self._of]
        is_whole_state = output.rows == sum(self._state_layout.values())
        if is_whole_state and realisation.coordinates.are_given:
            return None
        return realisation.coordinates.out(output.over(self._state_layout))

    def residual_entry(self, K: Array | None) -> Array:
        """Return how the residual enters the next state, as (states, sensors).

        K is the gain of an output injection of the protected sensors, or None for none.
        """
        residual = {"residual": len(self._root)}
        entry = np.vstack([step.derivative(residual) for step in self._next_states()])
        if K is not None:
            entry[:, ~self.attacked] -= K
        return entry

    def pulled_back(self, gradient: Gradient, K: Array | None) -> tuple[Array, Array, Array]:
        """Turn a gradient in the matrices of the error's system into gradients in L and Σ^(1/2).

        L and Σ^(1/2) act on the system only through the map from ζ to the next error, which is
        -L Σ^(1/2) if the output injection K is None.

        Returns
        -------
        gain_gradient, root_gradient : ndarray
            The gradients, as (states, sensors) and (sensors, sensors).
        curvature : ndarray
            The curvature in each column of that map, as (states, states).
        """
        assert self.sets.attack is not None
        _, _, C, D = self.sets.attack.filter
        size = self.loop.size
        through_filter_state = gradient.A[:, size:] @ C.T
        # The attack is the first input, so its columns of B come first.
        through_attack = gradient.factor[:, : D.shape[1]] @ D.T
        map_gradient = through_filter_state + through_attack

        gain_gradient = -map_gradient[:size] @ self._root.T
        root_gradient = self.residual_entry(K).T @ map_gradient
        # B holds the map times D, so the curvature in the map is about that in B times D's square.
        mean_square_gain = np.sum(D**2) / len(self._root)
        return gain_gradient, root_gradient, gradient.curvature[:size, :size] * mean_square_gain
