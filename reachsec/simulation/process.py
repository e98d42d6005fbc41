"""The plant that runs in a simulation, when it is linear and so a part of the loop."""

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array
from reachsec.models.loop import Loop
from reachsec.models.plant import Plant
from reachsec.models.true_plant import shares_states

Values = dict[str, Array]


class Process(Immutable):
    """Steps a loop's states, and reads the plant's off them. Trials are columns.

    Attributes
    ----------
    plant : Plant
        The plant whose noise is drawn.
    state_labels : tuple of str
        The names of the states that run.
    has_error : bool
        Whether those are the model's.
    """

    def __init__(self, loop: Loop, plant: Plant, model: Plant) -> None:
        self.loop, self.plant, self.state_labels = loop, plant, plant.axes.states.labels
        self.has_error = shares_states(plant, model)

    @property
    def is_direct(self) -> bool:
        """Whether the residual may depend on the input at the same sample."""
        return "excess" in self.loop.residual.blocks or "push" in self.loop.residual.blocks

    def sensor_noise(self, values: Values, noise: Array, index: int) -> Array:
        """What the readings have beyond the loop's output."""
        return noise

    def state(self, values: Values, trials: int) -> Array:
        """x in the user's coordinates."""
        return self.loop.plant.coordinates.out(self.loop.signals["state"](values, trials))

    def error(self, values: Values, trials: int) -> Array:
        """e in the user's coordinates."""
        return self.loop.model.coordinates.out(self.loop.signals["error"](values, trials))

    def following(self, values: Values, noise: Array, index: int) -> Values:
        """The states at the next sample."""
        values["process_noise"] = self.loop.plant.coordinates.into(noise)
        return {name: step(values, noise.shape[1]) for name, step in self.loop.steps.items()}

    def outputs(self, states: Array, inputs: Array) -> Array:
        """The true outputs, for a record as (time, signal, trial)."""
        return self.plant.C @ states + self.plant.D @ inputs
