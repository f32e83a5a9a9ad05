"""Probabilities on a line of cells, under bounds on the mass of runs of cells."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import takewhile

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array
from cvxdro.numerics import densities, simplex
from cvxdro.numerics.best_split import BestSplit, Hint, best_split
from cvxdro.numerics.densities import Budget, MassLimits, Peak
from cvxdro.numerics.pieces import picking
from cvxdro.numerics.steps import StepProgram

MAX_DENSE = 2_000_000


class MassPolytope:
    """Masses p >= 0 that sum to 1, with `bounds` on the cells between each pair in `spans`.

    Given `widths`, the masses are those of a step density, whose shape skips cells of no width.
    A *split* is the index of an edge: the heights rise before it and fall after it. Each split
    makes one polytope. `decays` and `budget` are as in `MassLimits`.

    CVXPY compiles the constraints once, with all heights rising. Another split only turns some of
    those rows round, so HiGHS can go from one split to the next with a warm basis.
    """

    def __init__(
        self,
        n_cells: int,
        spans: Array,
        bounds: Array,
        *,
        widths: Array | None = None,
        cap: float = np.inf,
        decays: tuple[Array, Array] | None = None,
        budget: Budget | None = None,
    ) -> None:
        self.n_cells, self.limits = n_cells, MassLimits(spans, bounds, decays, budget)
        self.widths, self.cap = np.zeros(n_cells) if widths is None else widths, cap
        self._shaped = np.flatnonzero(self.widths)
        plain = cap == np.inf and np.min(decays or 1) == 1 and len(self._shaped) > 3
        self._by_steps = plain and len(spans) * n_cells < MAX_DENSE
        self._hint = Hint()

    def constraints(self, masses: cp.Expression, peak: Peak) -> dict[str, cp.Constraint]:
        """Return the constraints on these masses, each under its meaning."""
        sums = MassesThroughCDF(masses, self.limits)
        if not self._shaped.size:
            return sums.definition | densities.distributions(sums, self.limits)
        to_heights = picking(self._shaped, self.n_cells)
        to_heights.data /= self.widths[self._shaped]
        among_shaped = Peak(*np.searchsorted(self._shaped, peak))
        beta = to_heights @ masses
        rows = densities.unimodal_densities(beta, sums, self.limits, among_shaped, self.cap)
        return sums.definition | rows

    @cached_property
    def program(self) -> simplex.Polyhedron:
        """The compiled constraints. The last rows are the total mass, and then the slopes."""
        masses = cp.Variable(self.n_cells)
        rows = self.constraints(masses, Peak(self.n_cells, self.n_cells))
        last = [rows.pop(name) for name in (densities.TOTAL, densities.RISES) if name in rows]
        found = simplex.compiled(masses, list(rows.values()), last)
        return found.in_units(np.ones(found.matrix.shape[1]))

    @property
    def matrix(self) -> sp.csr_array:
        return self.program.matrix

    @property
    def _first_slope(self) -> int:
        return self.matrix.shape[0] - max(len(self._shaped) - 1, 0)

    def _slope_bounds(self, peak: Peak) -> simplex.Bounds:
        """Return the bounds on each slope's row, which is the fall from one height to the next."""
        rising, falling = self._shaped[1:] < peak.rise_until, self._shaped[:-1] >= peak.fall_from
        return np.where(falling, 0.0, -np.inf), np.where(rising, 0.0, np.inf)

    def row_bounds(self, split: int) -> simplex.Bounds:
        (low, high), slopes = self.program.rows, self._slope_bounds(Peak(split, split))
        start = self._first_slope
        return np.r_[low[:start], slopes[0]], np.r_[high[:start], slopes[1]]

    def _steps(self, costs: Array, splits: Sequence[int]) -> StepProgram:
        matrix, (low, high), columns = self.program
        end = self._first_slope
        shapeless = simplex.Polyhedron(matrix[:end], (low[:end], high[:end]), columns)
        return StepProgram(shapeless, self.widths, costs, splits[len(splits) // 2])

    def _test_of_fit(self, splits: Sequence[int]) -> Callable[[int], bool]:
        """Return a test of whether any masses fit a split: their least violation must be zero."""
        no_costs = np.zeros(self.n_cells)
        program = self._steps(no_costs, splits) if self._by_steps else self.model(self.program)
        simplex.minimise_violations(program.highs, self._first_slope)

        def fits(split: int) -> bool:
            solved = (
                program.solve(split)
                if isinstance(program, StepProgram)
                else program.solve(Peak(split, split))
            )
            return solved and program.highs.getObjectiveValue() <= simplex.MISSED

        return fits

    def fits(self, splits: Sequence[int]) -> Iterator[bool]:
        """Yield, for each split in turn, whether any masses fit."""
        return map(self._test_of_fit(splits), splits) if len(splits) else iter(())

    def run_that_fits(self, splits: Sequence[int]) -> int:
        """Return how many splits fit, given that none does after the first that fails."""
        if not (self._by_steps and len(splits)):
            return sum(takewhile(bool, self.fits(splits)))
        fits = self._test_of_fit(splits)
        return bisect_left(splits, True, key=lambda split: not fits(split))

    def maximise(self, costs: Array, splits: Sequence[int]) -> tuple[int, Array]:
        """Return the split and the masses with the highest expected cost. Some split must fit."""
        search = MassSearch(self, self._hint)
        best = search.maximise(costs, splits)
        self._hint = best.hint
        return best.split, best.masses

    def model(self, program: simplex.Polyhedron) -> "PeakedModel":
        """Return HiGHS with this polytope's program, which may be in other units."""
        return PeakedModel(program, self._first_slope, self._slope_bounds, self.n_cells)

    def dual(self, split: int) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        """Return one split's dual: min λ + cᵀy subject to f ≤ λ + Aᵀy, y ≥ 0.

        The results are the upper bound on f, the value and the constraints. λ is the multiplier of
        Σ p = 1, and the multipliers ν of the equations for the CDF carry it and y to the cells.
        """
        (low, high), (least, most), n = self.row_bounds(split), self.program.columns, self.n_cells
        # A column that starts at zero needs no multiplier for that: its equation is an inequality.
        signed = least == 0
        low, high = np.r_[low, np.where(signed, -np.inf, least)], np.r_[high, most]
        rows = sp.vstack([self.matrix, sp.eye_array(len(least))], format="csr")
        total = np.arange(len(low)) == self._first_slope - 1
        equal = (low == high) & ~total
        above, below = (np.isfinite(end) & (low != high) for end in (high, low))
        blocks = {
            "λ": (rows[total], high[total]),
            "ν": (rows[equal], high[equal]),
            "y": (sp.vstack([rows[above], -rows[below]]), np.r_[high[above], -low[below]]),
        }
        blocks = {name: block for name, block in blocks.items() if len(block[1])}
        multipliers = {
            name: cp.Variable(len(block[1]), name=name) for name, block in blocks.items()
        }
        stacked = cp.hstack(list(multipliers.values()))
        matrices, limits = zip(*blocks.values())
        columns = sp.vstack(matrices).T.tocsr()
        constraints = [multipliers["y"] >= 0] if "y" in multipliers else []
        if (free := np.flatnonzero(~signed)).size:
            constraints.append(columns[free] @ stacked == 0)
        if signed[n:].any():
            constraints.append(columns[n:][signed[n:]] @ stacked >= 0)
        return columns[:n] @ stacked, np.concatenate(limits) @ stacked, constraints


class MassesThroughCDF:
    """A trick for speed: sums of masses are written as differences of a new variable, the CDF F.

    An interval's row then has two entries, however many cells it spans. F is kept only at the edges
    that `limits` speak of, and the constraint in `definition` ties it to the masses.
    """

    def __init__(self, masses: cp.Expression, limits: MassLimits) -> None:
        tails = np.concatenate(limits.tail_cells())
        places = np.r_[limits.spans.ravel(), tails, tails + 1]
        self._knots = knots = np.unique(np.r_[0, masses.size, np.floor(places), np.ceil(places)])
        self._cdf = cp.Variable(len(knots) - 1, name="F")  # at the first knot it is 0
        self.unknowns, self.total = masses, self._cdf[-1]
        stretch_of_cell = np.searchsorted(knots, np.arange(masses.size), side="right") - 1
        in_stretches = picking(stretch_of_cell, self._cdf.size).T @ masses
        increments = self.between(knots[:-1], knots[1:], "increments")
        self.definition = {"F adds up the masses": increments == in_stretches}

    def between(self, starts: Array, ends: Array, name: str) -> cp.Expression:
        return cp.Constant(self._up_to(ends) - self._up_to(starts), name) @ self._cdf

    def above(self, edges: Array, name: str) -> cp.Expression:
        return 1 - cp.Constant(self._up_to(edges), name) @ self._cdf

    def _up_to(self, places: Array) -> sp.csr_array:
        """Return the matrix that gives the mass up to each place from F."""
        whole = np.floor(places)
        rows, share = np.tile(np.arange(len(places)), 2), places - whole
        columns = np.asarray(np.searchsorted(self._knots, np.r_[whole, np.ceil(places)])) - 1
        weights, kept = np.r_[1 - share, share], columns >= 0
        shape = len(places), self._cdf.size
        return sp.csr_array((weights[kept], (rows[kept], columns[kept])), shape)


class PeakedModel:
    """A polytope's program in HiGHS, whose peak can be moved without losing the basis."""

    def __init__(
        self,
        program: simplex.Polyhedron,
        first_slope: int,
        slope_bounds: Callable[[Peak], simplex.Bounds],
        n_cells: int,
    ) -> None:
        self.highs = simplex.model(np.zeros(0), program.columns, program.matrix, program.rows)
        self._first_slope, self._slope_bounds = first_slope, slope_bounds
        self._peak = Peak(n_cells, n_cells)

    def solve(self, peak: Peak) -> bool:
        """Solve with this peak, and return whether anything fits."""
        if peak != self._peak:
            before, (low, high) = self._slope_bounds(self._peak), self._slope_bounds(peak)
            for row in np.flatnonzero((before[0] != low) | (before[1] != high)):
                self.highs.changeRowBounds(self._first_slope + int(row), low[row], high[row])
            self._peak = peak
        return simplex.solved(self.highs)


class MassSearch:
    """Maximises one cost after another on a polytope, each from where the last one ended."""

    def __init__(self, polytope: MassPolytope, hint: Hint | None = None) -> None:
        self._polytope, self._hint = polytope, hint or Hint()
        self._program: StepProgram | None = None
        self._model: PeakedModel | None = None  # the polytope's own program, with all its rows

    def maximise(self, costs: Array, splits: Sequence[int], level: float = -np.inf) -> BestSplit:
        """Return the best split, or any one if no split's expected cost lies above `level`."""
        least, spread = costs.min(), np.ptp(costs) or 1.0
        costs, level, best = (costs - least) / spread, (level - least) / spread, None
        if self._polytope._by_steps:
            if self._program is None:
                self._program = self._polytope._steps(costs, splits)
            else:
                self._program.set_costs(costs)
            best = best_split(self._program, np.array(splits), self._hint, level)
        best = best or self._best_by_sweep(costs, splits, level)
        self._hint = best.hint
        return best

    def _best_by_sweep(self, costs: Array, splits: Sequence[int], level: float) -> BestSplit:
        most, best, above = -np.inf, None, []
        for split, highs in zip(splits, self.sweep(costs, splits)):
            value = -np.inf if highs is None else -highs.getObjectiveValue()
            above += [split] if value > level else []
            if highs is not None and value > most:
                masses = highs.getSolution().col_value[: len(costs)]
                most, best = value, (split, np.maximum(masses, 0.0))
        if best is None:
            raise cp.SolverError("HiGHS found no masses within bounds that it had accepted before.")
        return BestSplit(*best, np.array(above, dtype=int), Hint())

    def sweep(self, costs: Array, splits: Sequence[int]) -> Iterator[highspy.Highs | None]:
        """Yield the solved program for each split, or None where nothing fits.

        Neighbouring splits differ in a few rows, so the simplex method starts warm.
        """
        self._model = model = self._model or self._polytope.model(self._polytope.program)
        simplex.set_costs(model.highs, -costs)
        for split in splits:
            yield model.highs if model.solve(Peak(split, split)) else None
