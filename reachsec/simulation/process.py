"""The plant that runs in a simulation, when it is linear and so a part of the loop."""

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array, Labels
from reachsec.models.loop import Loop
from reachsec.models.plant import Plant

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
    is_direct : bool
        Whether the residual may depend on the input at the same sample.
    """

    def __init__(
        self, loop: Loop, plant: Plant, model: Plant, state_labels: Labels | None = None
    ) -> None:
        self.loop, self.plant = loop, plant
        self.state_labels = plant.axes.states.labels if state_labels is None else state_labels
        self.has_error = self.state_labels == model.axes.states.labels
        self.is_direct = bool({"excess", "push", "output"} & set(loop.residual.blocks))

    def begun(self, values: Values) -> Values:
        """The first states, given the loop's."""
        return values

    def measure(self, values: Values, index: int) -> None:
        """Fill in what the loop needs to know of the plant at a sample."""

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
