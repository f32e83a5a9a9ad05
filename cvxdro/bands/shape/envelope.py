"""The least and the greatest height of a unimodal density at given points.

A point cuts its cell in two: an outer piece, away from the mode, and an inner one. The lower
density there is the least height of the outer piece, and the upper density is the greatest height
of the inner one. More cuts change neither, so a few dozen points share one set of constraints, and
their linear programs differ in the objective alone.
"""

from collections.abc import Callable
from itertools import groupby, product
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.bands.column.mass_bounds import SAME_EDGE
from cvxdro.bands.step_densities import StepDensities
from cvxdro.inputs import Array
from cvxdro.numerics import simplex
from cvxdro.numerics.densities import Peak
from cvxdro.numerics.polytope import MassPolytope
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import FLOAT_NOISE, SOLVER_NOISE

POINTS_PER_POLYTOPE = 160
NARROW = 0.01  # of the samples' spread: a narrower cell is solved for its height, not its mass
LEAST, GREATEST = -1, 1

# From (cell, LEAST or GREATEST, peak): that mass of the cell. If nothing fits, the least is +inf
# and the greatest -inf.
ExtremeMass = Callable[[int, int, Peak], float]


def extreme_masses(polytope: MassPolytope, solver: Any) -> ExtremeMass:
    """Return a function that solves one program after another on this polytope."""
    widths = polytope.widths
    units = np.where(widths > 0, np.minimum(widths / NARROW, 1.0), 1.0)
    solve = _from_a_warm_basis(polytope, units) if solver is None else _by(solver, polytope, units)
    return lambda cell, sense, peak: units[cell] * solve(cell, sense, peak)


def _from_a_warm_basis(polytope: MassPolytope, units: Array) -> ExtremeMass:
    others = np.ones(polytope.matrix.shape[1] - len(units))
    model = polytope.model(polytope.program.in_units(np.r_[units, others]))
    model.highs.setOptionValue("simplex_strategy", simplex.PRIMAL)  # only the costs change
    model.highs.setOptionValue("simplex_scale_strategy", 0)

    def solve(cell: int, sense: int, peak: Peak) -> float:
        model.highs.changeColCost(cell, -sense)
        least = model.highs.getObjectiveValue() if model.solve(peak) else np.inf
        model.highs.changeColCost(cell, 0.0)
        return -sense * least

    return solve


def _by(solver: Any, polytope: MassPolytope, units: Array) -> ExtremeMass:
    scaled, costs = cp.Variable(len(units)), cp.Parameter(len(units))
    problems: dict[Peak, cp.Problem] = {}

    def solve(cell: int, sense: int, peak: Peak) -> float:
        if peak not in problems:
            rows = polytope.constraints(cp.multiply(units, scaled), peak)
            problems[peak] = cp.Problem(cp.Minimize(costs @ scaled), list(rows.values()))
        costs.value, problem = -sense * (np.arange(len(units)) == cell), problems[peak]
        conic.solve(problem, solver)
        if problem.status not in (*conic.OPTIMAL, cp.INFEASIBLE):
            raise cp.SolverError(f"{solver} ended as {problem.status} on a program of the band.")
        return 0.0 if abs(problem.value) < SOLVER_NOISE else -sense * problem.value

    return solve


def envelope(densities: StepDensities, points: Array) -> tuple[Array, Array]:
    """Return the band at sorted positions on the line, for a smooth density."""
    points = snapped(densities, points)
    chunks = np.array_split(points, -(-len(points) // POINTS_PER_POLYTOPE))
    lower, upper = np.hstack([_at_a_few(densities, chunk) for chunk in chunks])
    upper[_may_be_mode(densities, points)] = densities.cap
    return np.clip(lower, 0.0, upper), np.minimum(upper, densities.cap)


def snapped(densities: StepDensities, points: Array) -> Array:
    """Return the points, with those that rounding keeps off an edge put on it."""
    nearest = densities.edges[densities.edge_index(points)]
    return np.where(np.abs(points - nearest) <= SAME_EDGE, nearest, points)


def _at_a_few(densities: StepDensities, points: Array) -> Array:
    """Return the lower and the upper density at points that share one polytope."""
    edges = np.union1d(densities.edges, points)
    mass = extreme_masses(densities.known.polytope(edges, densities.cap), densities.solver)
    widths, at = np.diff(edges), np.searchsorted(edges, points)
    fine = np.searchsorted(edges, densities.edges)

    def height(cell: int, sense: int, peak: Peak) -> float:
        # At an end of the support the outer piece is empty, and nothing holds the density up.
        return mass(cell, sense, peak) / widths[cell] if 0 <= cell < len(widths) else 0.0

    def search(found: Array, sense: int, inward: int, splits: list[int], wanted: Array) -> None:
        """Widen `found` at the wanted points, to the extreme heights under these modes.

        One program stands for several modes, by leaving the heights between them free. That can
        only overstate the extreme, so they are taken apart only where it beats what is known.
        """
        index, peaks = _programs(densities, points, (splits[0], splits[-1]), sense, inward)
        index, peaks = index[kept := np.isin(index, wanted)], peaks[kept]
        cells = at[index] - (sense * inward < 0)
        heights = _monotone(height, cells.tolist(), sense, fine[peaks].tolist())
        beats = sense * (heights - found[index]) > FLOAT_NOISE * heights
        if len(splits) == 1:
            found[index[beats]] = heights[beats]
        elif beats.any():
            for half in splits[: len(splits) // 2], splits[len(splits) // 2 :]:
                search(found, sense, inward, half, index[beats])

    lower, upper, splits = np.full(len(points), np.inf), np.zeros(len(points)), densities.splits
    # The outermost modes give most of the extremes, so they come first.
    groups = [group for group in (splits[:1], splits[1:][-1:], splits[1:-1]) if group]
    for sense, found in ((LEAST, lower), (GREATEST, upper)):
        for group, inward in product(groups, (1, -1)):
            search(found, sense, inward, group, np.arange(len(points)))
    for k in np.flatnonzero(np.isinf(lower)):  # a known mode: the higher of its two neighbours
        sides = [(at[k] - 1, Peak(at[k], at[k] - 1)), (at[k], Peak(at[k] + 1, at[k]))]
        lower[k] = min(height(c, LEAST, peak) for c, peak in sides if 0 <= c < len(widths))
    return np.array([lower, upper])


def _monotone(height: ExtremeMass, cells: list[int], sense: int, peaks: list[Any]) -> Array:
    """Return the extreme heights of cells that run outwards from the mode.

    Under one peak they only fall. So once one is as low as the last, those between are too.
    """
    found = np.zeros(len(cells))
    for ends, run in groupby(range(len(cells)), peaks.__getitem__):
        places, peak = list(run), Peak(*ends)
        found[places] = last = height(cells[places[-1]], sense, peak)
        for place in places[:-1]:
            found[place] = height(cells[place], sense, peak)
            if found[place] <= last + FLOAT_NOISE * max(last, 1.0):
                break
    if not np.isfinite(found).all():
        raise cp.SolverError("The solver found no density within bounds that it had accepted.")
    return found


def _may_be_mode(densities: StepDensities, points: Array) -> Array:
    low, high = densities.mode_range
    return (points >= low) & (points <= high)


def _programs(
    densities: StepDensities, points: Array, group: tuple[int, int], sense: int, inward: int
) -> tuple[Array, Array]:
    """Return the points that have the mode on their `inward` side, and the peak for each.

    `inward` is 1 if the mode lies to the right, and -1 if to the left. The points come in order,
    from the mode outwards.
    """
    edges, (first, last) = densities.edges, group
    stated = edges[densities.edge_index(densities.modes)]
    if sense == GREATEST:
        wanted = inward * (edges[first if inward > 0 else last] - points) > 0
        wanted &= ~_may_be_mode(densities, points)
    else:
        wanted = inward * (edges[last if inward > 0 else first] - points) >= 0
        wanted &= inward * (stated[1 if inward > 0 else 0] - points) > 0
    index = np.flatnonzero(wanted)[::-inward]
    # On an edge, the least height belongs to the outer cell and the greatest to the inner one.
    cell = np.searchsorted(edges, points[index], side="right" if sense * inward > 0 else "left") - 1
    cell, peaks = np.clip(cell, 0, len(edges) - 2), np.tile(group, (len(index), 1))
    if inward > 0:
        peaks[:, 0] = np.maximum(first, cell + 1)
    else:
        peaks[:, 1] = np.minimum(last, cell)
    return index, peaks


def peaks_around(cell: int, first: int, last: int) -> list[Peak]:
    """Return peaks that cover the splits from `first` to `last`, on either side of a cell."""
    rising = [Peak(max(first, cell + 1), last)] if cell < last else []
    return rising + ([Peak(first, min(last, cell))] if cell >= first else [])


def cell_extremes(densities: StepDensities, first: int, last: int) -> tuple[Array, Array]:
    """Return the least and the most mass of each cell, rounded outwards, over these splits."""
    mass, count = extreme_masses(densities.polytope, densities.solver), len(densities.widths)
    programs = [(cell, peak) for cell in range(count) for peak in peaks_around(cell, first, last)]
    programs.sort(key=lambda program: program[0] >= program[1].fall_from)
    least, most = np.ones(count), np.zeros(count)
    for cell, peak in programs:
        least[cell] = min(least[cell], mass(cell, LEAST, peak))
    for cell, peak in programs:
        most[cell] = max(most[cell], mass(cell, GREATEST, peak))
    return np.clip(least, 0.0, most), most
