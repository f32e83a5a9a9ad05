"""One bound of the band as a plain CVXPY problem in the user's units, to read and to teach from."""

import cvxpy as cp
import numpy as np

from cvxdro.bands.shape import envelope
from cvxdro.bands.shape.envelope import GREATEST, LEAST
from cvxdro.bands.step_densities import StepDensities
from cvxdro.inputs import Array
from cvxdro.numerics.densities import MassLimits, Peak, unimodal_densities


def for_a_density(densities: StepDensities, position: float, sense: int) -> cp.Problem:
    """Return the program at one position, for a density whose mode is known."""
    position = envelope.snapped(densities, np.array([position])).item()
    edges = np.union1d(densities.edges, position)
    at, mode = np.searchsorted(edges, [position, densities.edges[densities.splits[0]]]).tolist()
    if at == mode and sense == LEAST:  # the density at the mode is at least both its neighbours
        beta, rows = _stated(densities, edges, Peak(mode, mode))
        return cp.Problem(cp.Minimize(cp.max(beta[max(at - 1, 0) : at + 1])), rows)
    rising = at < mode or at == mode > 0
    cell = at - (rising == (sense == LEAST))
    if at == mode or not 0 <= cell < len(edges) - 1:
        # The piece in question has no width: it is the mode itself, or an end of the support.
        edges, cell, mode = np.insert(edges, at, position), at, mode + rising
    beta, rows = _stated(densities, edges, Peak(mode, mode))
    return cp.Problem((cp.Minimize if sense == LEAST else cp.Maximize)(beta[cell]), rows)


def for_recorded_values(densities: StepDensities, stretch: Array, sense: int) -> cp.Problem:
    """Return the program for counts, point masses or light tails.

    `stretch` is the step of one count, or twice the same position for a continuous outcome.
    """
    fine, splits = densities.refined(np.r_[densities.known.grid(densities.edges, 1), stretch])
    cell = min(int(fine.edge_index(stretch[0])), len(fine.widths) - 1)
    if stretch[0] == stretch[1] and sense == GREATEST and cell == splits[0]:
        # The mode itself is a piece with no width.
        edges = np.insert(fine.edges, cell, fine.edges[cell])
        beta, rows = _stated(fine, edges, Peak(cell, cell))
        return cp.Problem(cp.Maximize(beta[int(fine.known.shaped(edges)[:cell].sum())]), rows)
    if stretch[0] == stretch[1]:
        outer_is_left = cell <= splits[0]
        cell = int(np.clip(cell - (outer_is_left == (sense == LEAST)), 0, len(fine.widths) - 1))
    # Beside the mode there is a program for each side that it may be on, and one of them decides.
    mass = envelope.extreme_masses(fine.polytope, None)
    peaks = envelope.peaks_around(cell, splits[0], splits[-1])
    peak = max(peaks, key=lambda each: sense * mass(cell, sense, each))
    beta, rows = _stated(fine, fine.edges, peak)
    height = beta[int(fine.known.shaped(fine.edges)[:cell].sum())]
    return cp.Problem((cp.Maximize if sense == GREATEST else cp.Minimize)(height), rows)


def _stated(
    densities: StepDensities, edges: Array, peak: Peak
) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Return the heights of the cells between these edges, and their constraints."""
    known, scale = densities.known, densities.known.line.scale
    shaped = known.shaped(edges)
    masses = StepMasses(scale * np.diff(edges), shaped)
    limits = MassLimits(*known.spans(edges), known.decays(edges), known.resolved_budget)
    peak = Peak(*np.searchsorted(np.flatnonzero(shaped), peak))
    rows = unimodal_densities(masses.beta, masses, limits, peak, densities.cap / scale)
    return masses.beta, list(rows.values())


class StepMasses:
    """The masses of a step density, as the paper writes them: sums of widths times heights.

    A cell that is not `shaped` is a point mass, which has a probability in place of a height.
    """

    def __init__(self, widths: Array, shaped: Array) -> None:
        self._widths, self._shaped = widths[shaped], shaped
        self.beta = cp.Variable(len(self._widths), name="beta", nonneg=True)
        self.unknowns: cp.Expression = self.beta
        self.total = cp.Constant(self._widths, "widths") @ self.beta
        if not shaped.all():
            self._point_masses = cp.Variable(int(np.sum(~shaped)), name="point_masses")
            self.unknowns = cp.hstack([self.beta, self._point_masses])
            self.total += cp.sum(self._point_masses)

    def between(self, starts: Array, ends: Array, name: str) -> cp.Expression:
        cells = np.arange(len(self._shaped))
        # The share of each cell that lies between each pair of edges.
        shares = np.clip(ends[:, None] - cells, 0, 1) - np.clip(starts[:, None] - cells, 0, 1)
        mass = cp.Constant(shares[:, self._shaped] * self._widths, name) @ self.beta
        if not self._shaped.all():
            mass += cp.Constant(shares[:, ~self._shaped], f"in_{name}") @ self._point_masses
        return mass

    def above(self, edges: Array, name: str) -> cp.Expression:
        return self.between(edges, np.full(len(edges), len(self._shaped)), name)
