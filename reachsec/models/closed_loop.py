"""Closing the loop around an observer, and refusing one that is unstable or ill-posed."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize

from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import Loop
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.numerics.matrices import dominant, in_words, instability
from reachsec.numerics.modes import never_settles, reduced_eigenvalues
from reachsec.numerics.realisation import Realisation


def closed_loop(
    observer: LuenbergerObserver,
    law: ControlLaw,
    actuators: Array,
    true: Realisation | None = None,
    copies: Sequence[Array] = (),
) -> Loop:
    """The whole loop. `actuators` holds the limit on what an attacker adds to each input."""
    plant = observer.plant
    loop = Loop(plant.realisation, observer.realised_gain, law, true=true, copies=copies)
    _check_clip(loop, plant, actuators)
    if law.is_closed:
        own = {name: loop.layout[name] for name in ("estimate", "controller")}
        if mode := _unstable_mode(loop.matrix(own, {})[: sum(own.values())], loop.model):
            raise ModelError(
                f"controller leaves the loop unstable, with {mode}; a gain K acts as u = -K x̂, "
                "Controller.output_feedback(sys) as u = -sys(ȳ), and any other system gives u "
                "itself"
            )
        bare = loop.changed(copies=()) if true else None
        if bare and (mode := _unstable_mode(bare.attack_free, bare.plant)):
            raise ModelError(
                f"true_plant is not stabilised by the controller: their loop has {mode}, even "
                "without an attack"
            )
    return loop


def _unstable_mode(A: Array, plant: Realisation) -> str | None:
    """Words for a mode that never settles, unless it is one of the plant's that no input moves."""
    modes = np.linalg.eigvals(A)
    if not instability(modes):
        return None
    excused = _removed(np.linalg.eigvals(plant.F), reduced_eigenvalues(plant.F, plant.G))
    left = _removed(modes[never_settles(modes)], excused)
    return in_words(dominant(left)) if left.size else None


def _removed(values: Array, others: Array) -> Array:
    """The values that are left when each of the others takes away its nearest."""
    matched = scipy.optimize.linear_sum_assignment(abs(values[:, None] - others))[0]
    return np.delete(values, matched)


def _check_clip(loop: Loop, plant: Plant, actuators: Array) -> None:
    """Refuse a command that depends on its own clipped value at the same sample."""
    ranged, command = plant.signals.ranged, loop.signals["command"]
    paths = [(command, "excess", ranged)]
    if "residual" in command.blocks:
        honest = loop.signals["honest"]
        paths += [(honest, "excess", ranged), (honest, "push", ranged & (actuators > 0))]
    for signal, port, clips in paths:
        for index in np.flatnonzero(signal.over({port: len(clips)}).any(0) & clips):
            raise ModelError(
                f"input_range: the clip on {plant.axes.inputs.labels[index]!r} is in an algebraic "
                "loop, as the command depends at once on the clipped command, through the "
                "controller's direct term or the plant's D; delay one of them by a sample"
            )
