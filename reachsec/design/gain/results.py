"""Redesigned gains, one at a time and along gamma."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.immutable import Immutable, locked
from reachsec.base.tables import Table, data_frame
from reachsec.base.types import Array, SignalKeys
from reachsec.models.observer import LuenbergerObserver
from reachsec.plotting import charts, regions
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound
from reachsec.threats.safety import SafetyReport


class Observed(Protocol):
    """All that a result needs of the analysis that it holds."""

    @property
    def observer(self) -> LuenbergerObserver:
        """The detector's observer."""


Analysis = TypeVar("Analysis", bound=Observed)


@dataclass(eq=False, repr=False)
class GainDesign(Immutable, Generic[Analysis]):
    """The result of `HiddenAttackAnalysis.redesign_gain`.

    Attributes
    ----------
    analysis : HiddenAttackAnalysis
        The analysis at the new gain, with its detector retuned to the same false alarm rate.
    gamma : float
        The limit that was asked for.
    ellipsoid, previous : EllipsoidalBound
        The bound on the error at the new gain and at the old one, which is None if it had none.
        Both use the model's Σ. In a design for limits the first may be None too.
    report, previous_report : SafetyReport or None
        In a design for limits, the verdict at the new gain and at the old one.
    """

    analysis: Analysis
    gamma: float
    ellipsoid: EllipsoidalBound
    previous: EllipsoidalBound | None
    report: SafetyReport | None = None
    previous_report: SafetyReport | None = None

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

    def plot(self, dims: SignalKeys | None = None, ax: Axes | None = None) -> ControlPlot:
        """Draw the bound before and after, or in a design for limits and without `dims`, the reach.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes if they show these coordinates.
        """
        after, plots = f"after, γ = {self.gamma:.4g}", []
        if self.report is not None and (dims is None or self.ellipsoid is None):
            before = None if self.previous_report is None else self.previous_report.ratios
            return charts.before_and_after(
                self.report.labels, before, self.report.ratios, after, ax
            )
        if self.previous is not None:
            plots.append(self.previous.plot(dims, ax, label="before", linestyle="--"))
            ax = plots[0].axes[0, 0]
        plots.append(self.ellipsoid.plot(dims, ax, label=after))
        return regions.together(plots)

    def __repr__(self) -> str:
        if self.report is None:
            name = "mean_radius"
            sizes = [x and x.mean_radius for x in (self.previous, self.ellipsoid)]
        else:
            reports = self.previous_report, self.report
            name, sizes = "reach / room", [None if x is None else x.ratios.max() for x in reports]
        before, after = ("unbounded" if size is None else f"{size:.6g}" for size in sizes)
        norms = f"hinf_norm={self.hinf_norm:.6g}, gamma={self.gamma:.6g}"
        return f"<GainDesign: {name} {before} -> {after}, {norms}>"

    def to_pandas(self) -> Any:
        """Return the gain as a `pandas.DataFrame`, with a row for each state."""
        plant = self.observer.plant
        return data_frame(zip(plant.output_labels, self.gain.T, strict=True)).set_axis(
            plant.state_labels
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
