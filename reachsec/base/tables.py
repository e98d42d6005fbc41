"""Results that are tables, shown as plain text, as HTML in a notebook, or as a pandas table."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

from reachsec.base.immutable import Immutable
from reachsec.base.labels import unique


def data_frame(columns: Iterable[tuple[str, Any]]) -> Any:
    """Return a `pandas.DataFrame` from pairs of a heading and the values under it.

    A heading that is repeated gets a number, so that every column is kept.
    """
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_pandas() needs pandas: run `pip install pandas`, or install reachsec's "
            "`pandas` extra"
        ) from None
    headings, values = zip(*columns, strict=True)
    by_heading = dict(zip(unique(headings), values, strict=True))
    return pandas.DataFrame(by_heading)


def with_note(text: str, note: str, indent: str = "") -> str:
    """Return a result's text with a note, which may be empty, in short lines below it."""
    lines = textwrap.wrap(note, width=88, initial_indent=indent, subsequent_indent=indent)
    return "\n".join([text, *lines])


class Table(Immutable, ABC):
    """A result that is a table with a title.

    A subclass supplies `_title` and `_columns`, and gets its text, its HTML and `to_pandas`.
    """

    # A table with more rows than this is shown by a few of them. `to_pandas` always has them all.
    _MOST_ROWS: ClassVar[float] = math.inf

    @abstractmethod
    def _title(self) -> str:
        """Return one line that says what the table shows."""

    @abstractmethod
    def _columns(self) -> dict[str, Any]:
        """Return the values under each heading, as sequences of one length."""

    def _headings(self) -> dict[str, str]:
        """Return what is printed above a column in place of its name, such as with a unit."""
        return {}

    def _note(self) -> str:
        """Return a sentence to be shown below the table, or an empty string."""
        return ""

    def _rows(self) -> list[tuple[str, ...]]:
        """Return the row of headings and then the rows that are shown, with each cell as text."""
        columns = self._columns()
        first_column = next(iter(columns.values()))
        row_count = len(first_column)
        if row_count <= self._MOST_ROWS:
            shown = list(range(row_count))
        else:
            # These are the first row, the last, and four that are evenly spaced between them.
            shown = [(row_count - 1) * fifths // 5 for fifths in range(6)]

        headings = self._headings()
        rows = [tuple(headings.get(name, name) for name in columns)]
        for index in shown:
            rows.append(tuple(_cell_text(values[index]) for values in columns.values()))
        return rows

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [self._title()]
        for row in rows:
            cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
            lines.append("  ".join(cells).rstrip())
        return with_note("\n".join(lines), self._note())

    def _repr_html_(self) -> str:
        headings, *rows = self._rows()
        caption = html.escape(self._title())
        head = _html_row(headings, "th")
        body = "".join(_html_row(row, "td") for row in rows)
        # These classes stop MathJax from reading a label between dollar signs as a formula.
        table = (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption>{caption}</caption><thead>{head}</thead><tbody>{body}</tbody></table>"
        )
        note = self._note()
        return f"{table}<p>{html.escape(note)}</p>" if note else table

    def to_pandas(self) -> Any:
        """Return the table as a `pandas.DataFrame`."""
        return data_frame(self._columns().items())


def _cell_text(value: object) -> str:
    """Return a value as text, with a dash for a NaN, which marks a cell that has no value."""
    if not isinstance(value, float):
        return str(value)
    return "-" if math.isnan(value) else f"{value:.6g}"


def _html_row(cells: tuple[str, ...], tag: str) -> str:
    tagged_cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{tagged_cells}</tr>"
