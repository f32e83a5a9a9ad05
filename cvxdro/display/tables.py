"""A small table for results, so that pandas is not required."""

import html
from collections.abc import Iterable
from typing import Any

import numpy as np

from cvxdro.errors import shorten

MAX_ROWS_SHOWN = 60


def rounded_to(value: float, error: float) -> str:
    """Return a number without the digits that lie below its error."""
    decimals = -int(np.floor(np.log10(error)))
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


class Table(list[dict[str, Any]]):
    """A list of rows, each a dict. `table["name"]` is a column; `pandas.DataFrame(table)` works.

    `errors` names, for some columns, the column of their standard errors. Their digits below that
    error are not printed.
    """

    def __init__(self, rows: Iterable[dict[str, Any]] = (), errors: Any = None) -> None:
        super().__init__(rows)
        self._errors: dict[str, str] = errors or {}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self for name in row))

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if self and key not in self.columns:
            raise KeyError(f"No column {key!r}; the columns are {self.columns}.")
        entries = [row.get(key) for row in self]
        if all(isinstance(entry, int | float | np.number) for entry in entries):
            return np.array(entries)
        return np.fromiter(entries, dtype=object, count=len(entries))

    def _cells(self) -> list[list[str]]:
        names = [name for name in self.columns if any(row.get(name) is not None for row in self)]
        rows = [[self._cell(row, name) for name in names] for row in self[:MAX_ROWS_SHOWN]]
        return [names, *rows]

    def _cell(self, row: dict[str, Any], name: str) -> str:
        value = row.get(name)
        error = value if name in self._errors.values() else row.get(self._errors.get(name, ""))
        if not isinstance(value, float):
            return "" if value is None else shorten(value, 70)
        if not error or not np.isfinite([value, error]).all():
            return f"{value:.6g}"
        return rounded_to(value, error)

    def _omitted(self) -> str:
        extra = len(self) - MAX_ROWS_SHOWN
        return f"\n... and {extra:,} more rows" if extra > 0 else ""

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join(lines) + self._omitted()

    def _repr_html_(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th", *["td"] * len(self)], self._cells())
        ]
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>{self._omitted()}"
