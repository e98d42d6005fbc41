"""Controllers as the user describes them.

A `Controller` is built before the plant is known, so it only keeps the user's checked description,
in one of the *forms* of `controller_forms`. Given a plant, the form works out its `Wiring`.

To add a kind of controller, write one more subclass of `Form`, and a class method of `Controller`
that checks the user's arguments and returns ``cls(form)``.
"""

import inspect
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.immutable import Immutable
from reachsec.base.labels import listing
from reachsec.base.types import Labels
from reachsec.errors import ModelError
from reachsec.models.controller_forms import (
    BareSystem,
    Form,
    LabelledSystem,
    OutputFeedback,
    StateFeedback,
    Unknown,
)
from reachsec.models.plant import Plant
from reachsec.models.systems import SYSTEMS, System, SystemLike, as_system
from reachsec.models.wiring import Wiring, labels_named_by

ControllerLike: TypeAlias = "Controller | ArrayLike | SystemLike | None"


class Controller(Immutable):
    """A discrete linear controller, wired to the plant and observer by label.

    It acts on deviations from the operating point, and goes wherever ``controller=`` does. The
    class methods call the constructor, so that of a subclass should pass `sys` on as it gets it.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        Its inputs are named after the plant's outputs, for the readings, or after the outputs of
        ``observer.sys``, for the estimate (``xhat_speed`` or ``xhat[0]``) and the residual
        (``r_encoder`` or ``r[0]``). An input that is named after one of the plant's inputs reads
        the clipped command, as anti-windup does, or the meter of a measured disturbance, as
        feedforward does. Its outputs are named after the plant's inputs, but for the disturbances;
        any that it leaves out stay at the operating point. A dot in a label is written as two
        underscores, as in ``plant.sys``.
    references : str or sequence of str
        The inputs of `sys` that are set points. They stay at the operating point unless
        ``set_points=`` moves them. ``"xd"`` stands for all of ``xd[0]``, ``xd[1]`` and so on.
    """

    def __init__(self, sys: SystemLike, *, references: str | Sequence[str] = ()) -> None:
        if isinstance(sys, Form):
            # The class methods below pass the form that they have made in place of a system.
            self._form = sys
        else:
            system = as_system(sys, "controller")
            self._form = LabelledSystem(system, _reference_labels(references, system))

    @classmethod
    def output_feedback(cls, sys: "SystemLike | ArrayLike", *, sign: int = -1) -> Self:
        """Build ``u = sign * sys(ȳ)`` on the readings ȳ, as in `control.feedback`.

        Each reading that it reads has a set point w of the same label, and ``set_points=`` makes
        the law ``u = sign * sys(ȳ - w)``.

        Parameters
        ----------
        sys : control.StateSpace, control.TransferFunction or array_like
            A discrete system, such as a PID, or a static gain of shape (inputs, sensors).
            Signals go by position unless they carry the plant's labels. The disturbances do not
            count among the inputs, and their meters are not among the sensors.
        sign : {-1, 1}
            The sign of the feedback.
        """
        if checks.as_number(sign, "sign") not in (-1, 1):
            raise ModelError(f"sign must be -1 or 1, got {sign!r}")
        if isinstance(sys, SYSTEMS):
            return cls(OutputFeedback(as_system(sys, "controller"), int(sign)))
        return cls(OutputFeedback(alignment.snapshot(sys, "controller"), int(sign)))

    @classmethod
    def state_feedback(
        cls,
        K: ArrayLike,
        *,
        integral_action: ArrayLike | str | Sequence[str] | None = None,
        filter_gain: ArrayLike | None = None,
    ) -> Self:
        """Build ``u = -K x̂``, or with integral action ``u = -K (x̂, z)``.

        Parameters
        ----------
        K : array_like
            The gain, as `control.dlqr` returns it, with a last column for each integrator. It has
            no row for a disturbance.
        integral_action : array_like, str or sequence of str, optional
            The matrix H given to `control.dlqr`, for ``z⁺ = z + H x̂``; or the labels of the
            readings to sum, for ``z⁺ = z + ȳ - w``, where w is zero unless ``set_points=`` moves
            it.
        filter_gain : array_like, optional
            M, of shape (states, sensors), to use the current estimate ``x̂ + M r`` for x̂.
        """
        # control.dlqr returns the gain, the Riccati solution and the poles.
        if isinstance(K, tuple) and [np.ndim(part) for part in K] == [2, 2, 1]:
            raise ModelError("controller must be the gain alone: K, _, _ = control.dlqr(...)")

        H = None
        summed_readings: Labels = ()
        if integral_action is not None:
            items = checks.as_items(integral_action)
            # The items of a table are its labels, but it stands for the matrix that it holds.
            is_table = hasattr(integral_action, "keys")
            if not is_table and all(isinstance(item, str) for item in items):
                summed_readings = items
            else:
                H = alignment.snapshot(integral_action, "integral_action")

        M = None if filter_gain is None else alignment.snapshot(filter_gain, "filter_gain")
        gain = alignment.snapshot(K, "controller")
        return cls(StateFeedback(gain, H, summed_readings, M))

    @classmethod
    def unknown(cls) -> Self:
        """Stand for any controller at all, such as an MPC, a PLC's logic or an operator.

        The commands are then any sequence that stays within the plant's ``input_range`` and raises
        no limit alarm, before the attack too. A verdict holds for every controller, and
        `HiddenAttackAnalysis.design_alarm` can make it safe. A method that needs the real
        controller says so.
        """
        return cls(Unknown())

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._form.describe()}>"


def is_unknown(controller: ControllerLike) -> bool:
    """Return whether a user's controller is `Controller.unknown`."""
    return isinstance(controller, Controller) and isinstance(controller._form, Unknown)


def as_controller(controller: ControllerLike) -> Controller:
    """Return a user's controller, bare system or gain K as a `Controller`."""
    if isinstance(controller, Controller):
        return controller
    if inspect.ismethod(controller) and controller.__self__ is Controller:
        name = f"Controller.{controller.__name__}"
        raise ModelError(f"controller is the method {name} itself; call it, as in {name}(...)")
    if isinstance(controller, SYSTEMS):
        return Controller(BareSystem(as_system(controller, "controller")))
    return Controller.state_feedback(controller)  # type: ignore[arg-type]


def wire(controller: Controller, plant: Plant) -> Wiring:
    """Return a controller's connection to a plant, or raise ModelError if the two do not fit."""
    if not plant.ninputs:
        raise ModelError("controller needs a plant with inputs, but this one has none")
    if plant.signals.is_disturbance.all():
        raise ModelError("controller has no input to drive, as all of the plant's are disturbances")
    return controller._form.wire(plant)


def _reference_labels(references: Any, system: System) -> Labels:
    """Check a user's `references`, and return the labels of the inputs that they name."""
    labels: list[str] = []
    for name in checks.as_items(references):
        named_inputs = labels_named_by(name, system.inputs)
        if not named_inputs:
            raise ModelError(
                f"references: {name!r} is unknown; the controller's inputs are "
                f"{listing(system.inputs)}"
            )
        labels += named_inputs
    if len(set(labels)) < len(labels):
        raise ModelError(f"references names a signal twice: {references!r}")
    return tuple(labels)
