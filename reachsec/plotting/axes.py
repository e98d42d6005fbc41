"""Axes, labels and legends that show users' text exactly as typed."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.transforms import IdentityTransform

from reachsec.errors import ModelError

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
ALARM, SAFE, UNSURE, NEUTRAL = "#c62828", "#2e7d32", "#ef8f00", "#555555"
REACH = "#1f77b4"
ABOVE: dict[str, Any] = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "ncols": 5,
    "frameon": False,
    "borderpad": 0,
    "columnspacing": 1,
}
# Marks artists that belong in the legend even if their label starts with an underscore.
_LISTED = "_reachsec_listed"


def stacked_axes(
    ax: Any, rows: int = 1, height: float | None = None, share: bool = True
) -> list[Axes]:
    """The user's axes, or new ones in a column, which may `share` their x axis."""
    if ax is None:
        width, default = plt.rcParams["figure.figsize"]
        size = (width, height or default)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = figure.subplots(rows, sharex=share, squeeze=False)
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) != rows or not all(isinstance(one, Axes) for one in axes):
        raise ModelError(f"ax must be {rows} matplotlib Axes for this plot, got {ax!r:.60}")
    for one in axes:
        if not one.has_data():
            one.grid(visible=True, alpha=0.3)
            one.set_axisbelow(True)
    return axes


def plane_axes(ax: Any, x: str, y: str) -> Axes:
    """Axes for two signals. Like python-control, reuse the current ones if they match."""
    if ax is None and plt.get_fignums():
        current = plt.gca() if plt.gcf().axes else plt.gcf().add_subplot()
        shown = current.get_xlabel(), current.get_ylabel()
        if shown == (x, y) or (shown == ("", "") and not current.has_data()):
            ax = current
    (axes,) = stacked_axes(ax)
    name_axes(axes, x, y)
    return axes


class _Label(Text):
    """An axis label that is literal only while it holds our text. An axis keeps it for good."""

    ours: str

    def get_parse_math(self) -> bool:
        return self.get_text() != self.ours and super().get_parse_math()

    def get_usetex(self) -> bool:
        return self.get_text() != self.ours and super().get_usetex()


def name_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes, unless the user has."""
    for axis, text in (ax.xaxis, x), (ax.yaxis, y):
        if axis.get_label_text() in ("", getattr(axis.label, "ours", "")):
            label = axis.set_label_text(text)
            label.__class__, label.ours = _Label, text  # type: ignore[attr-defined]


def listed(artist: Any, label: str | None) -> Any:
    """Give an artist a place in the legend."""
    if label is not None:
        artist.set_label(str(label))
        setattr(artist, _LISTED, True)
    return artist


def legend(ax: Axes, **options: Any) -> None:
    """Draw the legend of the labelled artists, with the user's own entries as they were."""
    ours = [artist for artist in ax.get_children() if hasattr(artist, _LISTED)]
    theirs = [x for x in zip(*ax.get_legend_handles_labels(), strict=True) if x[0] not in ours]
    if (old := ax.get_legend()) is not None:  # it may have entries that no artist carries
        if not ours:
            return
        keys = getattr(old, "legend_handles" if hasattr(old, "legend_handles") else "legendHandles")
        own = [artist.get_label() for artist in ours]
        shown = [
            (key, text.get_text())
            for key, text in zip(keys, old.get_texts(), strict=True)
            if not hasattr(text, _LISTED) and text.get_text() not in own
        ]
        # Matplotlib has no public way to ask where a legend is.
        options["loc"], anchor = vars(old)["_loc_real"], vars(old)["_bbox_to_anchor"]
        options |= {"bbox_to_anchor": anchor, "bbox_transform": IdentityTransform()}
        theirs = [x for x in shown if x[1] not in [label for _, label in theirs]] + theirs
        options["title"] = old.get_title().get_text() or None
    if ours or theirs:
        handles, labels = zip(*theirs, *((artist, "-") for artist in ours), strict=True)
        box = ax.legend(handles, labels, fontsize="small", **options)
        for text, handle in zip(box.get_texts()[len(theirs) :], ours, strict=True):
            text.set(text=handle.get_label(), **LITERAL)
            setattr(text, _LISTED, True)
        for key in box.get_lines()[-len(ours) :] if ours else ():
            if key.get_marker() == ".":  # the faint dots of a cloud would not show their colour
                key.set(markersize=8, alpha=1)


def finished(axes: Sequence[Axes], artists: Sequence[Sequence[Any]]) -> ControlPlot:
    """What python-control's plots return: the lines, axes and figure."""
    lines, grid = (np.empty((len(axes), 1), dtype=object) for _ in range(2))
    for row, (ax, drawn) in enumerate(zip(axes, artists, strict=True)):
        lines[row, 0], grid[row, 0] = list(drawn), ax
    return ControlPlot(lines, grid, axes[0].figure, axes[0].get_legend())
