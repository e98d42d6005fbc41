"""Results as text, notebook HTML and pandas tables."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

from reachsec.base.immutable import Immutable
from reachsec.base.labels import unique


def data_frame(columns: Iterable[tuple[str, Any]]) -> Any:
    """A pandas table that keeps every column, even where two have one name."""
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_pandas() needs pandas: run `pip install pandas`, or install reachsec's "
            "`pandas` extra"
        ) from None
    names, values = zip(*columns, strict=True)
    return pandas.DataFrame(dict(zip(unique(names), values, strict=True)))


class Table(Immutable, ABC):
    """A result that is a titled table."""

    _MOST_ROWS: ClassVar[float] = math.inf

    @abstractmethod
    def _title(self) -> str:
        """One line that says what the table shows."""

    @abstractmethod
    def _columns(self) -> dict[str, Any]:
        """The values under each heading."""

    def _rows(self) -> list[tuple[str, ...]]:
        """The headings, and the rows as text. A long table shows some, evenly spaced."""
        columns = self._columns()
        count = len(next(iter(columns.values())))
        shown = (
            range(count) if count <= self._MOST_ROWS else [(count - 1) * i // 5 for i in range(6)]
        )
        cells = ([name, *(_cell(values[i]) for i in shown)] for name, values in columns.items())
        return list(zip(*cells, strict=True))

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        def line(row: tuple[str, ...], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in row) + "</tr>"

        head, *body = self._rows()
        # These classes stop MathJax from reading a label between dollar signs as a formula.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption>{html.escape(self._title())}</caption><thead>{line(head, 'th')}</thead>"
            f"<tbody>{''.join(line(row, 'td') for row in body)}</tbody></table>"
        )

    def to_pandas(self) -> Any:
        """Return the table as a `pandas.DataFrame`."""
        return data_frame(self._columns().items())


def _cell(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
