"""A worst-case distribution, its table and its picture."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxdro.bands.base import Band
from cvxdro.bands.cells import Cells
from cvxdro.display import drawing, worst_cases
from cvxdro.errors import DataError, shorten
from cvxdro.inputs import Array, frames, within
from cvxdro.inputs.columns import listed, located
from cvxdro.inputs.observations import Observations


@dataclass(frozen=True, repr=False, eq=False)
class Distribution:
    """A worst-case distribution, as a term's `distribution` gives it.

    Attributes
    ----------
    points, probabilities : arrays
        The outcomes, and the probability of each.
    density : array or None
        The probabilities divided by their cells' widths, where the points are the centres of cells
        on a line. A point mass adds nothing to it.
    """

    points: Array
    probabilities: Array
    density: Array | None = None
    _band: Band | None = field(default=None)
    _cells: Cells | None = field(default=None)
    _heights: Array | None = None  # the density at points that were drawn at random
    _costs: Array | None = None  # the loss at each point
    _sense: int = 1  # -1 if the term is a profit, and so minus the loss
    _multiplier: float | None = None  # λ
    _origins: Array | None = None  # among the samples that have weight, the one each point left
    _data: Observations = Observations()  # the set's samples, with their labels
    _name: str | None = None  # of the random variable

    def labelled(
        self, data: Observations, shape: tuple[int, ...], name: str | None
    ) -> "Distribution":
        """Return the distribution as that of a random variable with this data, shape and name."""
        return replace(self, points=self.points.reshape(-1, *shape), _data=data, _name=name)

    def to_frame(self) -> Any:
        """Return a pandas data frame of the outcomes, then their `probability` and their `cost`.

        The columns have the samples' names. An outcome that is a sample, or that a Wasserstein ball
        moved from one, has that sample's row label. `cost` is the term's own argument, so for
        `min_expectation` it is the profit. If a column of yours has one of the two names, it keeps
        it, and the added one becomes `probability_` or `cost_`. A row of weight 0 is left out if
        it has no finite cost.
        """
        pandas, names = frames.pandas(), self._column_names()
        frame = pandas.DataFrame(self._flat_points(), index=self._row_labels(), copy=True)
        frame.columns = pandas.Index(names)
        added = {"probability": self.probabilities}
        if self._costs is not None:
            added["cost"] = self._sense * self._costs + 0.0
        lower_levels = ("",) * (frame.columns.nlevels - 1)
        for name, values in added.items():
            while name in frame:
                name += "_"
            frame[(name, *lower_levels) if lower_levels else name] = values
        return frame if self._costs is None else frame[~np.isnan(self._costs)]

    def _flat_points(self) -> Array:
        return self.points.reshape(len(self.points), -1)

    def _column_names(self) -> tuple[Hashable, ...]:
        if self._data.columns:
            return tuple(self._data.columns)
        name, shape = self._name or "outcome", self.points.shape[1:]
        return tuple(f"{name}{list(entry)}" for entry in np.ndindex(shape)) if shape else (name,)

    def _row_labels(self) -> Any:
        """Return the label of each point's sample, or None if the points do not come from them."""
        if (weighted := self._data.weighted) is None:
            return self._data.index  # of points that were stated, and not observed
        samples, weights = weighted
        if self._origins is not None:
            rows = np.flatnonzero(weights)[self._origins]
        elif np.array_equal(np.ravel(self.points), np.ravel(samples)):
            rows = np.arange(len(samples))
        else:
            return None
        return rows if self._data.index is None else self._data.index[rows]

    def plot(self, ax: Any = None, *, columns: Any = None) -> Any:
        """Draw the worst case on `ax`, and return the axes.

        On one column it is drawn inside its band, with the cost. Under a ball it is drawn beside
        the samples. Of several columns, `columns` chooses one or two, by name or by position. The
        default is the first two.
        """
        names, cells = self._column_names(), self._cells
        places = _chosen(columns, names)
        labels = [drawing.column_label(names[place]) for place in places]
        heights = self._heights if self.density is None else self.density
        if heights is not None or (cells and cells.lattice):
            return self._plot_in_band(ax, heights, labels[0])
        samples = self._data.weighted
        if samples is not None:
            samples = np.reshape(samples[0], (len(samples[1]), -1))[:, places], samples[1]
        worst = self._flat_points()[:, places], self.probabilities
        if len(places) == 1 < len(names):
            return worst_cases.marginal(ax, worst, samples, labels[0])
        return worst_cases.masses(ax, worst, samples, labels)

    def _plot_in_band(self, ax: Any, heights: Array | None, label: str) -> Any:
        cells, points, band = self._cells, self.points, self._band
        ax = band.plot(ax) if band else ax
        shown = within(points, band.window if band else (-np.inf, np.inf))
        if cells and cells.lattice:
            each = self.probabilities * cells.widths.min() / cells.widths
            ax = worst_cases.bars(ax, points[shown], cells.widths[shown], each[shown], label)
        elif heights is not None:
            discrete = np.zeros(len(points), dtype=bool) if cells is None else cells.widths == 0
            smooth = shown & ~discrete
            ax = worst_cases.density(ax, points[smooth], heights[smooth], label)
            held = self.probabilities[discrete]
            ax = drawing.point_masses(ax, points[discrete], held, held, drawing.WORST)
        if self._costs is None:
            return ax
        kind = "cost" if self._sense > 0 else "loss"
        return worst_cases.with_cost(ax, points[shown], self._costs[shown], self._multiplier, kind)

    def __repr__(self) -> str:
        mean = np.array2string(
            np.tensordot(self.probabilities, self.points, 1), precision=4, threshold=6
        )
        return f"Distribution({len(self.points)} points, mean={mean})"


def _chosen(columns: Any, names: tuple[Hashable, ...]) -> list[int]:
    """Return the positions of the columns to draw."""
    if columns is None:
        return [0, 1][: len(names)]
    keys = listed(columns, names)
    if len(keys) not in (1, 2) or any(isinstance(key, bool | np.bool_) for key in keys):
        raise DataError(
            f"columns must be one or two names or positions, got {shorten(columns, 60)}. The "
            f"names are {shorten(list(names))}."
        )
    remedy = "its position, frame.columns.get_loc(...)"
    return located(keys, names, len(names), "The distribution", remedy)


def on_rows(samples: Array, points: Array, probabilities: Array) -> Distribution:
    """Return a distribution on the samples. `points` has another row for each of no weight."""
    if points is samples:
        return Distribution(samples, probabilities)
    is_an_outcome = (samples == points).reshape(len(samples), -1).all(axis=1)
    masses = probabilities * is_an_outcome  # a solver leaves some noise on the others
    return Distribution(samples, masses / masses.sum())


def on_cells_of(band: Band, cells: Cells, probabilities: Array) -> Distribution:
    """Return the distribution with these probabilities on a band's cells."""
    widths = np.where(cells.widths > 0, cells.widths, np.inf)
    return Distribution(cells.points, probabilities, probabilities / widths, band, cells)
