"""The band for a density with one mode."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import cvxpy_internals, inputs
from cvxdro.bands import cells as grids
from cvxdro.bands.base import Band
from cvxdro.bands.column.budget import budget_family
from cvxdro.bands.column.summary import ColumnSummary
from cvxdro.bands.rank_intervals import Family, classic_family, multiscale_family
from cvxdro.bands.shape import one_program, rejection
from cvxdro.bands.shape.envelope import GREATEST, LEAST, envelope
from cvxdro.bands.shape.table import BandTable, tabulate, tabulate_tightly
from cvxdro.bands.step_densities import StepDensities
from cvxdro.display import drawing
from cvxdro.errors import DataError, EmptyAmbiguityError, shorten
from cvxdro.inputs import Array, Support
from cvxdro.inputs.columns import in_row_order
from cvxdro.inputs.observations import observed_column
from cvxdro.inputs.order import warn_if_dependent
from cvxdro.inputs.recipe import remembers_its_options

MAX_EXACT_POINTS = 100_000
BESIDE = 1e-6  # of the samples' spread: just inside an end
EXACT_UP_TO = 2000  # points: the band at more is read from a table
SHARP_FROM = 1000  # cells


class ShapeRestrictedBand(Band):
    """A finite-sample band for a one-dimensional density that rises to a mode and then falls.

    The samples must be independent draws from one distribution, and the support must hold every
    possible outcome. `UnimodalAmbiguity` gets a lower certificate from this band than
    `ConfidenceBandAmbiguity` does, with the same guarantee.

    Parameters
    ----------
    samples : array of shape (N,)
        Independent observations, one in each row.
    support : (low, high)
        With tails="light", an end may be None or infinite.
    mode : float, (low, high) or None
        Where the density peaks; None if unknown. An end of the support makes it monotone.
    alpha : float
        The band holds with probability at least 1 - alpha.
    max_density : float, optional
        A known cap on the density.
    group_size : int, optional
        K for the published equal groups. By default, intervals at many scales.
    resolution : float, optional
        The step of counts or rounded data, inferred if samples are tied. The shape and the
        guarantee are then for the recorded values, and a "density" is a probability over the step.
    point_masses : sequence of float, optional
        Values with a probability of their own, which the shape skips. Among continuous samples,
        ties are taken for point masses too.
    censored : booleans of shape (N,), optional
        True where the outcome was at least the recorded value, as on a day that sold out.
    tails : "light", optional
        Beyond the samples' median the hazard rate never falls, so the tail is at most exponential.
        It applies to the open ends, or to both if neither is open.
    seed : int
        For the calibration, and to break ties.
    solver : str, optional
        Any CVXPY solver, for the band's linear programs. By default CVXPY compiles them, and HiGHS
        solves one after another from a warm basis, which is far quicker.

    Attributes
    ----------
    intervals, mass_bounds : arrays of shape (M, 2)
        The intervals in use, and the bounds on their probabilities.
    mode_range : (low, high)
        The modes that both `mode` and the data allow.

    See Also
    --------
    ConfidenceBandAmbiguity : Every density inside the band.
    UnimodalAmbiguity : Only those with one peak.

    References
    ----------
    N. Hengartner and P. Stark, "Finite-sample confidence envelopes for shape-restricted
    densities", Annals of Statistics, 1995.

    Examples
    --------
    >>> import numpy as np, cvxdro as dro
    >>> samples = 250 * np.random.default_rng(0).beta(5, 2, 200)
    >>> low, high = dro.ShapeRestrictedBand(samples, support=(0, 250)).mode_range
    >>> low < 200 < high
    True
    """

    guarantee = "finite-sample"
    samples: Array
    alpha: float

    @remembers_its_options
    def __init__(
        self,
        samples: ArrayLike,
        *,
        support: Support,
        mode: float | tuple[float, float] | None = None,
        alpha: float = 0.1,
        max_density: float | None = None,
        group_size: int | None = None,
        resolution: float | None = None,
        point_masses: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        tails: str | None = None,
        seed: int = 0,
        solver: Any = None,
    ) -> None:
        given, data = observed_column(samples, "ShapeRestrictedBand")
        self.columns, censored = data.columns, in_row_order(censored, samples, "censored")
        self.alpha, seed = inputs.as_alpha(alpha), inputs.as_seed(seed)
        max_density = None if inputs.is_unlimited(max_density) else max_density
        cap = np.inf if max_density is None else inputs.as_positive(max_density, "max_density")
        solver = _checked_solver(solver)
        if group_size is not None:
            group_size = inputs.as_count(group_size, "group_size", 1, len(given) - 1)
        read = partial(
            ColumnSummary,
            given,
            partial(self._family, group_size, seed),
            support=support,
            alpha=self.alpha,
            resolution=resolution,
            point_masses=point_masses,
            censored=censored,
            tails=tails,
            seed=seed,
        )
        self._column = column = read()
        self.samples, self.support, self._line = column.samples, column.support, column.line
        self.n_censored, self.cutoffs = column.n_censored, column.cutoffs
        self.point_masses, lattice = self._line.point_masses, self._line.lattice
        self.resolution = lattice.step if lattice else None
        self.discrete = bool(lattice or self.point_masses.size)
        self.intervals = self._line.outcome(column.known.intervals)
        if not self.discrete:  # the very floats of the samples
            ends = np.r_[self.support[0], self.samples, self.support[1]]
            self.intervals = ends[np.searchsorted((ends[:-1] + ends[1:]) / 2, self.intervals)]
        self.mass_bounds = column.known.bounds.copy()

        modes = _checked_modes(mode, column.stated_support)
        self._mode_is_known = modes[0] == modes[1]
        self._mode_text = "unknown" if mode is None else rejection.show_range(*modes)
        shape = f"the {'probabilities have' if lattice else 'density has'} one mode"
        shape += "" if mode is None else f", at {self._mode_text}"
        shape += "" if max_density is None else f", and the density is at most {cap:g}"
        if self.point_masses.size:
            shape += f", apart from point masses at {shorten(self.point_masses.tolist(), 60)}"
        self.assumptions = "; ".join([shape, *column.assumptions])

        self.densities = replace(_densities(column, modes, cap), solver=solver)
        if not self.densities.splits:
            reason = rejection.diagnosis(
                self.densities,
                column,
                self._mode_text,
                lambda **changes: bool(_densities(read(**changes), modes, cap).splits),
            )
            raise EmptyAmbiguityError(f"At level alpha={self.alpha:g} the data reject {reason}")
        self.dependence = warn_if_dependent(given)

    def _family(self, group_size: int | None, seed: int, n: int, alpha: float) -> Family:
        if group_size is None:
            return multiscale_family(n, alpha, seed)
        return classic_family(n, group_size, alpha, seed)

    @property
    def stated_support(self) -> Support:
        return self._column.stated_support

    @property
    def mode_range(self) -> tuple[float, float]:
        low, high = np.clip(self._line.outcome(np.array(self.densities.mode_range)), *self.support)
        return float(low), float(high)

    @property
    def _spikes(self) -> tuple[float, ...]:
        return self.mode_range

    def program(self, point: float, side: str, *, mode: float | None = None) -> cp.Problem:
        """Return the linear program whose optimal value is one bound of the band at one point.

        The support is cut into cells at the intervals' ends, at the mode and at the point. The
        variable named "beta" has the heights of a step density on those cells, and the constraints
        are (15) of Chen, Lin and Xu. For counts, point masses and light tails, `bounds` reads a
        table that is rounded outwards, so it may differ from this program's value.

        Parameters
        ----------
        point : float
            An outcome inside the support.
        side : {"lower", "upper"}
            Which bound to give.
        mode : float, optional
            Where the density peaks. It is needed if the band's mode is unknown or a range, since
            that band is the widest over the programs of all modes.

        Returns
        -------
        cvxpy.Problem
            It is in the units of the samples, and has not been solved.

        See Also
        --------
        cvxdro.explain : Prints the intervals and the programs of a band.

        Examples
        --------
        >>> samples = np.random.default_rng(0).beta(2, 2, 100)
        >>> band = ShapeRestrictedBand(samples, support=(0, 1), mode=0.5)
        >>> print(np.isclose(band.program(0.3, "upper").solve(), band.bounds([0.3])[1][0]))
        True
        """
        sense = LEAST if inputs.as_choice(side, "side", ("lower", "upper")) == "lower" else GREATEST
        outcome, densities = self._checked_outcome(point, "point"), self._with_mode(mode)
        if self.point_masses.size and outcome in self.point_masses:
            raise DataError(f"point={outcome:g} is a point mass, which has no height to bound.")
        if densities.known.smooth:
            return one_program.for_a_density(densities, self._line.position(outcome), sense)
        stretch = np.array(self._line.stretch(outcome))
        return one_program.for_recorded_values(densities, stretch, sense)

    def _checked_outcome(self, value: Any, name: str) -> Array:
        outcome = inputs.as_floats(value, name)
        if outcome.size != 1 or not self.support[0] <= outcome.item() <= self.support[1]:
            raise DataError(
                f"{name} must be one number inside support={self.support}; got {shorten(value)}."
            )
        return outcome.reshape(())

    def _with_mode(self, mode: Any) -> StepDensities:
        """Return the step densities that have one mode."""
        modes = rejection.show_range(*self.mode_range)
        if mode is None and not self._mode_is_known:
            raise DataError(
                f"The band's mode may be anywhere in {modes}, and each place has programs of its "
                "own. Pass one as mode=."
            )
        if mode is None:
            return self.densities
        place, (low, high) = self._checked_outcome(mode, "mode").item(), self.mode_range
        cap = self.densities.cap / self._line.scale
        densities = _densities(self._column, (place, place), cap)
        if not (low - BESIDE * self._line.scale <= place <= high + BESIDE * self._line.scale):
            raise DataError(f"mode={place:g} is none of the band's modes, which lie in {modes}.")
        if not densities.splits:
            raise EmptyAmbiguityError(f"No density with mode={place:g} fits the samples.")
        return densities

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        if not self.densities.known.smooth:
            # One sample on an end may be a point mass, but it does not hide the density beside it.
            lone = np.isin(points, self._column.values[self._column.counts == 1])
            inside = np.clip(
                points, *(self.support + BESIDE * self._line.scale * np.array([1, -1]))
            )
            return self.masses(np.where(lone & (not self.resolution), inside, points), 0.0)
        if len(points) > MAX_EXACT_POINTS:
            raise DataError(
                f"bounds solves linear programs at each point, and {len(points):,} points are past "
                f"the limit of {MAX_EXACT_POINTS:,}. ConfidenceBandAmbiguity tabulates the band."
            )
        positions, back = np.unique(self._line.position(points), return_inverse=True)
        lower, upper = envelope(self.densities, positions)
        return lower[back] / self._line.scale, upper[back] / self._line.scale

    @cached_property
    def _table(self) -> BandTable:
        return tabulate(self.densities)

    @cached_property
    def _tight_table(self) -> BandTable:
        return tabulate_tightly(self.densities) if self.densities.known.smooth else self._table

    def _read(self, table: BandTable, points: Array, log_weight: float) -> tuple[Array, Array]:
        rows, weight = table.rows(self._line.position(points)), np.exp(log_weight)
        lower, upper = (weight / self._line.scale * side[rows] for side in table[1:3])
        if self.point_masses.size and not self.resolution:
            on_a_mass = np.isin(points, self.point_masses)
            lower[on_a_mass], upper[on_a_mass] = 0.0, np.inf
        return lower, upper

    def masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        return self._read(self._table, points, log_weight)

    def tight_masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        return self._read(self._tight_table, points, log_weight)

    def tight_grid(self, size: int) -> Array:
        nodes, _, upper = self._tight_table
        ends = np.flatnonzero(np.diff(np.r_[False, np.isinf(upper), False]))
        return self.densities.known.allowed(nodes[ends], self.grid(size))

    def tight_cell_masses(self, edges: Array) -> tuple[Array, Array]:
        # With no cap, u has no finite integral at the mode. Its value at a centre would hide that.
        return self._tight_table.masses(edges)

    def exact_masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        if self.describe_masses(len(points)):
            return self.tight_masses(points, log_weight)
        lower, upper = self._bounds(points)
        return np.exp(log_weight) * lower, np.exp(log_weight) * upper

    def describe_masses(self, count: int) -> str:
        if self.densities.known.smooth and count <= EXACT_UP_TO:
            return ""
        return "a table of the band that is rounded outwards, and so is never inside it"

    def uniform_outcomes(self, unit: Array) -> tuple[Array, Array, Array]:
        """Return outcomes for uniform numbers, one quadrature to a row, with their masses.

        Each count is as likely as any other. A uniform draw would never hit a point mass, so each
        quadrature has those as points of their own.
        """
        (count, size), lattice = unit.shape, self._line.lattice
        if lattice:
            first, last = lattice.ends(self.support)
            points = lattice.values(first + np.floor(unit * (last - first + 1))).ravel()
            return points, *self.masses(points, np.log((last - first + 1) * lattice.step / size))
        points = self.support[0] + unit * (self.support[1] - self.support[0])
        masses = self.masses(points.ravel(), self.log_volume - np.log(size))
        cells, of_cells = self.cells(self._table.nodes), self.cell_masses(self._table.nodes)
        drawn, apart = np.reshape([points.ravel(), *masses], (3, count, size)), cells.widths == 0
        fixed = np.array([cells.points, *of_cells])[:, None, apart].repeat(count, axis=1)
        points, lower, upper = np.concatenate([drawn, fixed], axis=2).reshape(3, -1)
        return points, lower, upper

    def grid(self, size: int) -> Array:
        known, step = self.densities.known, self._line.step
        if step and np.ptp(known.ends) / step < size + 0.5:
            return known.edges(known.grid(np.array(known.ends), size))
        cuts = grids.graded(self._line.position(self.samples), known.ends, size)
        if size >= SHARP_FROM:
            cuts = self._table.sharpened(cuts, step)
        return known.allowed(cuts, np.unique(np.r_[known.ends, known.flat.ravel()]))

    def split(self, edges: Array, counts: Array) -> Array:
        return self.densities.known.allowed(grids.subdivided(edges, counts), edges)

    def cells(self, edges: Array) -> grids.Cells:
        return self._column.cells(edges)

    def edges_at(self, outcomes: Array) -> Array:
        return self._line.position(outcomes)

    def cell_masses(self, edges: Array) -> tuple[Array, Array]:
        return self._table.masses(edges)

    def plot(self, ax: Any = None, *, density: Any = None, axis: int | None = None) -> Any:
        """Draw the band.

        On a lattice the band is bars of probability, and `density` gives the true ones.
        """
        edges = self._table.nodes
        cells, (lower, upper) = self.cells(edges), self.cell_masses(edges)
        if not self.resolution:
            discrete = cells.widths == 0
            ax = super().plot(ax, density=density, axis=axis)
            return drawing.point_masses(
                ax, cells.points[discrete], lower[discrete], upper[discrete]
            )
        shown = inputs.within(cells.points, self.window)
        each = (self.resolution / cells.widths)[shown]
        values, counts = self._column.values, self._column.counts / len(self.samples)
        truth = None if density is None else density(cells.points[shown])
        bars = cells.points[shown], cells.widths[shown], each * lower[shown], each * upper[shown]
        return drawing.lattice_band(ax, *bars, (values, counts), truth)

    def _details(self) -> list[str]:
        return [f"mode={self._mode_text}", f"{len(self.intervals)} intervals"]


class BudgetBand(ShapeRestrictedBand):
    """The same densities, with one budget for the deviations of all ranks."""

    def _family(self, group_size: int | None, seed: int, n: int, alpha: float) -> Family:
        if group_size is None:
            return budget_family(n, alpha, seed)
        return super()._family(group_size, seed, n, alpha)


def _densities(column: ColumnSummary, modes: tuple[float, float], cap: float) -> StepDensities:
    """Return the step densities that fit the column, the modes and the cap.

    A mode on a lattice stands for its whole step.
    """
    starts, ends = column.line.stretch(np.array(modes))
    low, high = np.clip([starts[0], ends[1]], *column.known.ends)
    return StepDensities(column.known, (float(low), float(high)), cap * column.line.scale)


def _checked_solver(solver: Any) -> Any:
    if not isinstance(solver, str):
        return solver
    name = inputs.as_choice(solver.upper(), "solver", cvxpy_internals.INSTALLED_SOLVERS)
    return None if name == cp.HIGHS else name


def _checked_modes(mode: Any, support: Support) -> tuple[float, float]:
    if mode is None:
        return support
    ends = inputs.as_floats(mode, "mode", allow_infinite=np.ndim(mode) > 0).ravel()
    if ends.size not in (1, 2) or ends[0] > ends[-1]:
        raise DataError(f"mode must be a number, a pair (low, high) or None; got {shorten(mode)}.")
    if ends[0] < support[0] or ends[-1] > support[1]:
        raise DataError(
            f"mode={shorten(mode)} lies outside support={support}. "
            "Move it inside, or pass mode=None."
        )
    return float(ends[0]), float(ends[-1])
