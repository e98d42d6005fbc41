"""Redesigned gains, one at a time and along gamma."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.immutable import Immutable, locked
from reachsec.base.tables import Table
from reachsec.base.types import Array, Signals
from reachsec.models.observer import LuenbergerObserver
from reachsec.plotting import charts, regions
from reachsec.sets.ellipsoid import EllipsoidalBound

if TYPE_CHECKING:
    from reachsec.analysis.front import HiddenAttackAnalysis


@dataclass(eq=False, repr=False)
class GainDesign(Immutable):
    """The result of `HiddenAttackAnalysis.redesign_gain`.

    Attributes
    ----------
    analysis : HiddenAttackAnalysis
        The analysis at the new gain, with its detector retuned to the same false alarm rate.
    gamma : float
        The limit that was asked for.
    ellipsoid : EllipsoidalBound
        The bound at the new gain.
    previous : EllipsoidalBound or None
        The bound at the old gain; None if it had none.
    """

    analysis: "HiddenAttackAnalysis"
    gamma: float
    ellipsoid: EllipsoidalBound
    previous: EllipsoidalBound | None

    @property
    def observer(self) -> LuenbergerObserver:
        """The new observer."""
        return self.analysis.observer

    @property
    def gain(self) -> Array:
        """The new gain L."""
        return self.observer.gain

    @property
    def hinf_norm(self) -> float:
        """Its H-infinity gain from the noise to the residual, which is at most `gamma`."""
        return self.observer.hinf_norm

    def plot(self, dims: Signals | None = None, ax: Axes | None = None) -> ControlPlot:
        """Draw the bound before and after.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes if they show these coordinates.
        """
        plots = []
        if self.previous is not None:
            plots.append(self.previous.plot(dims, ax, label="before", linestyle="--"))
            ax = plots[0].axes[0, 0]
        plots.append(self.ellipsoid.plot(dims, ax, label=f"after, γ = {self.gamma:.4g}"))
        return regions.together(plots)

    def __repr__(self) -> str:
        before = "unbounded" if self.previous is None else f"{self.previous.mean_radius:.6g}"
        return (
            f"<GainDesign: mean_radius {before} -> {self.ellipsoid.mean_radius:.6g}, "
            f"hinf_norm={self.hinf_norm:.6g}, gamma={self.gamma:.6g}>"
        )


@dataclass(eq=False, repr=False)
class Tradeoff(Table):
    """The result of `HiddenAttackAnalysis.tradeoff`: a sequence of `GainDesign`.

    Attributes
    ----------
    designs : tuple of GainDesign
        One for each gamma, in the order given.
    """

    designs: tuple[GainDesign, ...]

    @property
    def gammas(self) -> Array:
        """The limits that were asked for."""
        return locked(np.array([design.gamma for design in self]))

    @property
    def volumes(self) -> Array:
        """The volume of each bound."""
        return locked(np.array([design.ellipsoid.volume for design in self]))

    @property
    def mean_radii(self) -> Array:
        """The mean radius of each bound."""
        return locked(np.array([design.ellipsoid.mean_radius for design in self]))

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw the volume against gamma, or the mean radius if the volume overflows.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        name, values = "volume", self.volumes
        if not (np.isfinite(values) & (values > 1e-200)).all():
            name, values = "mean radius", self.mean_radii
        limit = "γ, the limit on the gain from noise to residual"
        return charts.curve(self.gammas, values, limit, f"{name} of the bound", ax)

    def __len__(self) -> int:
        return len(self.designs)

    def __iter__(self) -> Iterator[GainDesign]:
        return iter(self.designs)

    def __getitem__(self, index: int) -> GainDesign:
        return self.designs[index]

    def _title(self) -> str:
        return "The least bound found for each gamma"

    def _columns(self) -> dict[str, Any]:
        return {
            "gamma": self.gammas,
            "hinf_norm": [design.hinf_norm for design in self],
            "volume": self.volumes,
            "mean_radius": self.mean_radii,
        }
