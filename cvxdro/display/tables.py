"""A small table for results, so that pandas is not required."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, TypeGuard

import numpy as np

from cvxdro.display.text import as_html, as_latex
from cvxdro.errors import shorten
from cvxdro.inputs import frames

MAX_ROWS_SHOWN = 60


def rounded_to(value: float, error: float) -> str:
    """Return a number without the digits that lie below its error."""
    decimals = -int(np.floor(np.log10(error)))
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


class Table(list[dict[str, Any]]):
    """A list of rows, each a dict. `table["name"]` is a column.

    `errors` names, for some columns, the column of their standard errors. Their digits below that
    error are not printed. `notes` are sentences that are printed under the rows.
    """

    notes: Sequence[str] = ()

    def __init__(
        self, rows: Iterable[dict[str, Any]] = (), errors: Any = None, *, notes: Iterable[str] = ()
    ) -> None:
        super().__init__(rows)
        self._errors: dict[str, str] = errors or {}
        self.notes = list(notes)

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

    def to_frame(self) -> Any:
        """Return every row and column as a pandas data frame, with nothing rounded."""
        return frames.pandas().DataFrame(list(self), columns=self.columns)

    def to_latex(self) -> str:
        """Return every row as a LaTeX `tabular`, which needs no package.

        The columns and the digits are those that are printed. Text is escaped, and never cut short.
        """
        names = self._filled_columns()
        alignment = "".join("r" if self._is_numeric(name) else "l" for name in names) or "l"
        cells = [[self._latex_cell(row, name) for name in names] for row in self]
        header, *body = (" & ".join(row) + r" \\" for row in [[*map(as_latex, names)], *cells])
        lines = [r"\hline", header, r"\hline", *body, r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}"])

    def _latex_cell(self, row: dict[str, Any], name: str) -> str:
        value = row.get(name)
        if not _is_number(value):
            return "" if value is None else as_latex(value)
        if np.isnan(float(value)):
            return "--"
        digits, _, power = self._cell(row, name).replace("inf", r"\infty").partition("e")
        return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"

    def _is_numeric(self, name: str) -> bool:
        return all(row.get(name) is None or _is_number(row[name]) for row in self)

    def _filled_columns(self) -> list[str]:
        return [name for name in self.columns if any(row.get(name) is not None for row in self)]

    def _cells(self) -> list[list[str]]:
        names = self._filled_columns()
        rows = [[self._cell(row, name) for name in names] for row in self[:MAX_ROWS_SHOWN]]
        return [[*map(str, names)], *rows]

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
        return "\n".join(["\n".join(lines) + self._omitted(), *self.notes])

    def _repr_html_(self) -> str:
        rows = [
            "".join(f"<{tag}>{as_html(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th", *["td"] * len(self)], self._cells())
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "".join(f"<p>{as_html(note)}</p>" for note in self.notes)
        return f"<table>{body}</table>{self._omitted()}{notes}"


def _is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, float | np.floating | Integral) and not isinstance(value, bool)
