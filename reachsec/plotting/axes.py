"""What all plots share: colours, the choice of axes, axis labels and legends.

Two rules shape this module. The first is that the label of a signal is shown exactly as the user
typed it, whereas Matplotlib would read ``$`` as the start of a formula, and would leave a label
that starts with ``_`` out of the legend. The second is that whatever the user has put on the axes
stays as it is, including their axis labels and the entries and position of their legend.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import IdentityTransform

from reachsec.errors import ModelError

# Each colour means the same in every plot.
ALARM_COLOUR = "#c62828"  # Red is for alarms, thresholds and limits that are passed.
SAFE_COLOUR = "#2e7d32"  # Green is for a limit that is proved safe.
UNSURE_COLOUR = "#ef8f00"  # Orange is for a limit that is proved neither safe nor unsafe.
NEUTRAL_COLOUR = "#555555"  # Grey is for what a result is compared with.
REACH_COLOUR = "#1f77b4"  # Blue is for the result itself, such as the reach of an attack.


def stacked_axes(
    ax: Any, rows: int = 1, height: float | None = None, share_x: bool = True
) -> list[Axes]:
    """Return a list of `rows` axes: those that the user gave, or a column in a new figure.

    `height`, in inches, and `share_x` apply only to a new figure. Axes that are still empty get a
    faint grid.
    """
    if ax is None:
        width, default_height = plt.rcParams["figure.figsize"]
        if height is None:
            height = default_height
        figure = plt.figure(figsize=(width, height), layout="constrained")
        ax = figure.subplots(rows, sharex=share_x, squeeze=False)

    panels = list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) != rows or not all(isinstance(panel, Axes) for panel in panels):
        raise ModelError(f"ax must be {rows} matplotlib Axes for this plot, got {ax!r:.60}")
    for panel in panels:
        if not panel.has_data():
            panel.grid(visible=True, alpha=0.3)
            panel.set_axisbelow(True)
    return panels


def plane_axes(ax: Any, x_label: str, y_label: str) -> Axes:
    """Return labelled axes on which one quantity is drawn against another.

    If the user gave none, the current axes are reused when they are blank or already show the same
    two quantities, as python-control does. Successive plots then lie on top of each other.
    """
    if ax is None and plt.get_fignums():
        figure = plt.gcf()
        current = figure.gca() if figure.axes else figure.add_subplot()
        current_labels = (current.get_xlabel(), current.get_ylabel())
        is_blank = current_labels == ("", "") and not current.has_data()
        if is_blank or current_labels == (x_label, y_label):
            ax = current
    (axes,) = stacked_axes(ax)
    label_axes(axes, x_label, y_label)
    return axes


# These properties of a Matplotlib text make it show its characters as they are.
LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class _LiteralLabel(Text):
    """An axis label that is shown literally only for as long as it holds our text.

    An axis keeps one label object for good. With `LITERAL_TEXT` set on it, a formula that the user
    puts there later would not be typeset.
    """

    literal_text: str

    def get_parse_math(self) -> bool:
        return self.get_text() != self.literal_text and super().get_parse_math()

    def get_usetex(self) -> bool:
        return self.get_text() != self.literal_text and super().get_usetex()


def label_axes(ax: Axes, x_label: str, y_label: str) -> None:
    """Label the x axis and the y axis, but keep any label that the user has set."""
    for axis, text in [(ax.xaxis, x_label), (ax.yaxis, y_label)]:
        our_previous_text = getattr(axis.label, "literal_text", "")
        if axis.get_label_text() in ("", our_previous_text):
            label: Any = axis.set_label_text(text)
            label.__class__ = _LiteralLabel
            label.literal_text = text


# This attribute marks our artists, and the texts of their entries in a legend. A marked artist
# belongs in the legend even if its label starts with an underscore.
_OUR_MARK = "_reachsec_listed"


def add_to_legend(artist: Any, label: str | None) -> None:
    """Give an artist an entry in the legend that `draw_legend` draws, unless the label is None."""
    if label is not None:
        artist.set_label(str(label))
        setattr(artist, _OUR_MARK, True)


class _LegendEntry(NamedTuple):
    """One line of a legend: the artist whose style is shown, and the text beside it."""

    handle: Any
    label: str


# These options of `draw_legend` lay the entries out in a row above the axes.
LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "ncols": 5,
    "frameon": False,
    "borderpad": 0,
    "columnspacing": 1,
}


def draw_legend(ax: Axes, **options: Any) -> None:
    """Draw a legend of the user's own entries, and then of the artists given to `add_to_legend`.

    The options go to `Axes.legend`. A legend that is there already keeps its position and title.
    """
    our_artists = [artist for artist in ax.get_children() if hasattr(artist, _OUR_MARK)]
    user_entries = [
        _LegendEntry(handle, label)
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        if handle not in our_artists
    ]

    old_legend = ax.get_legend()
    if old_legend is not None:
        if not our_artists:
            return
        artist_labels = [artist.get_label() for artist in our_artists]
        artist_labels += [entry.label for entry in user_entries]
        user_entries = _entries_without_an_artist(old_legend, artist_labels) + user_entries
        options |= _position_and_title(old_legend)
    if not our_artists and not user_entries:
        return

    # Our labels are filled in afterwards, so that Matplotlib neither parses nor drops them.
    handles = [entry.handle for entry in user_entries] + our_artists
    labels = [entry.label for entry in user_entries] + ["-"] * len(our_artists)
    legend = ax.legend(handles, labels, fontsize="small", **options)
    if our_artists:
        _fill_in_our_entries(legend, len(user_entries), our_artists)


def _entries_without_an_artist(legend: Legend, artist_labels: Sequence[Any]) -> list[_LegendEntry]:
    """Return the entries that the user passed straight to a legend, and that no artist carries."""
    # Older versions of Matplotlib have only the second name.
    attribute = "legend_handles" if hasattr(legend, "legend_handles") else "legendHandles"
    entries = []
    for handle, text in zip(getattr(legend, attribute), legend.get_texts(), strict=True):
        if not hasattr(text, _OUR_MARK) and text.get_text() not in artist_labels:
            entries.append(_LegendEntry(handle, text.get_text()))
    return entries


def _position_and_title(legend: Legend) -> dict[str, Any]:
    """Return the options of `Axes.legend` that give a new legend this one's position and title."""
    title = legend.get_title().get_text()
    # Matplotlib has no public way to ask where a legend is.
    return {
        "loc": vars(legend)["_loc_real"],
        "bbox_to_anchor": vars(legend)["_bbox_to_anchor"],
        "bbox_transform": IdentityTransform(),
        "title": title if title else None,
    }


def _fill_in_our_entries(legend: Legend, first_entry: int, our_artists: Sequence[Any]) -> None:
    """Write the artists' labels literally into the last entries of a legend."""
    for text, artist in zip(legend.get_texts()[first_entry:], our_artists, strict=True):
        text.set(text=artist.get_label(), **LITERAL_TEXT)
        setattr(text, _OUR_MARK, True)
    for sample_line in legend.get_lines()[-len(our_artists) :]:
        # One of the faint dots of a cloud would not show its colour.
        if sample_line.get_marker() == ".":
            sample_line.set(markersize=8, alpha=1)


def control_plot(panels: Sequence[Axes], artists: Sequence[Sequence[Any]]) -> ControlPlot:
    """Return what python-control's plots return, from some axes and the artists drawn on each.

    Its ``axes`` and ``lines`` have the shape (panels, 1), and each entry of ``lines`` is a list.
    """
    axes_grid = np.empty((len(panels), 1), dtype=object)
    lines_grid = np.empty((len(panels), 1), dtype=object)
    for row, (panel, panel_artists) in enumerate(zip(panels, artists, strict=True)):
        axes_grid[row, 0] = panel
        lines_grid[row, 0] = list(panel_artists)
    return ControlPlot(lines_grid, axes_grid, panels[0].figure, panels[0].get_legend())
