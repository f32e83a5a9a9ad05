"""One bound of the band as a plain CVXPY problem in the user's units, to read and to teach from."""

import cvxpy as cp
import numpy as np

from cvxdro.bands.shape import envelope
from cvxdro.bands.shape.envelope import GREATEST, LEAST
from cvxdro.bands.step_densities import StepDensities
from cvxdro.inputs import Array
from cvxdro.numerics.densities import MassLimits, Peak, unimodal_densities
from cvxdro.numerics.pieces import picking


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
    shaped, count = known.shaped(edges), len(edges) - 1
    beta = cp.Variable(int(shaped.sum()), name="beta", nonneg=True)
    masses = cp.multiply(scale * np.diff(edges)[shaped], beta)
    if not shaped.all():
        apart = cp.Variable(count - beta.size, name="point_masses")
        with_heights, without = (picking(np.flatnonzero(k), count).T for k in (shaped, ~shaped))
        masses = with_heights @ masses + without @ apart
    limits = MassLimits(*known.spans(edges), known.decays(edges), known.resolved_budget)
    peak = Peak(*np.searchsorted(np.flatnonzero(shaped), peak))
    return beta, [*unimodal_densities(beta, masses, limits, peak, densities.cap / scale).values()]
