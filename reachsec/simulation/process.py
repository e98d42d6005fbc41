"""The plant that runs in a simulation, when it is linear. `nonlinear.py` has the other kind."""

from collections.abc import Mapping

from reachsec.base.immutable import Immutable, locked
from reachsec.base.types import Array
from reachsec.models.loop import Loop
from reachsec.models.plant import Plant
from reachsec.models.stepping import Stepper
from reachsec.models.true_plant import shares_states


class Process(Immutable):
    """A linear plant, whose state is a part of the loop's. Arrays are (signal, trials).

    Attributes
    ----------
    loop : Loop
        The loop in which it runs.
    plant : Plant
        The plant whose noise is drawn.
    state_labels : tuple of str
        The names of the states that run.
    has_error : bool
        Whether those are the model's, so that x - x̂ has a meaning.
    has_direct_term : bool
        Whether a reading, or its prediction, may depend on the input at the same sample.
    has_own_outputs : bool
        Whether the outputs come from `own_outputs`, and not from the matrices of `plant`.
    """

    has_own_outputs = False

    def __init__(self, loop: Loop, plant: Plant, model: Plant) -> None:
        self.loop = loop
        self.plant = plant
        self.state_labels = plant.axes.states.labels
        self.has_error = shares_states(plant, model)
        # There is no telling for a python-control system, so it gets its input before it is read.
        self.has_direct_term = bool(
            self.has_own_outputs or loop.plant.D.any() or loop.model.D.any()
        )

    def state(self, stepper: Stepper) -> Array:
        """Return x at the present sample, in the user's coordinates."""
        return self.loop.plant.coordinates.out(stepper.read(self.loop.signals["state"]))

    def error(self, stepper: Stepper) -> Array:
        """Return x - x̂ at the present sample, in the user's coordinates."""
        return self.loop.model.coordinates.out(stepper.read(self.loop.signals["error"]))

    def honest_residual(
        self,
        stepper: Stepper,
        requested: Mapping[str, Array | None],
        sensor_noise: Array,
        index: int,
    ) -> Array:
        """Read the sensors, and return the residual without an injection, as (sensors, trials).

        `requested` holds the value of each bounded input, as for `Stepper.drive`.
        """
        if self.has_direct_term:
            # The readings need the input first. The part of it that they depend on does not depend
            # on the residual, or the loop would have been refused, so any residual will do.
            stepper.values["residual"] = None
            stepper.drive(requested)
        self.measure(stepper, sensor_noise, index)
        stepper.values["injection"] = None
        return locked(stepper.read(stepper.loop.residual))

    def measure(self, stepper: Stepper, sensor_noise: Array, index: int) -> None:
        """Read the sensors at the sample `index`, by setting the loop's port for their noise."""
        stepper.values["sensor_noise"] = sensor_noise

    def advance(self, stepper: Stepper, process_noise: Array, index: int) -> None:
        """Move the loop on from the sample `index`, under noise in the user's coordinates."""
        stepper.values["process_noise"] = self.loop.plant.coordinates.into(process_noise)
        stepper.advance()

    def own_outputs(self, stepper: Stepper, index: int) -> Array:
        """Return the true outputs at the sample `index`, once the controller has acted."""
        return stepper.read(self.loop.signals["output"])
