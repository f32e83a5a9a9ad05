"""The search over modes against one SciPy program for each mode."""

import numpy as np
import pytest
from scipy.optimize import linprog

from cvxdro.numerics.polytope import MassPolytope, MassSearch

CELLS = 24


def highest_mean(costs, spans, bounds, widths, split):
    cells, shaped = np.arange(CELLS), np.flatnonzero(widths)
    inside = 1.0 * ((spans[:, :1] <= cells) & (cells < spans[:, 1:]))
    rises = np.diff(np.eye(CELLS)[shaped] / widths[shaped, None], axis=0)
    shape = np.r_[-rises[shaped[1:] < split], rises[shaped[:-1] >= split]]
    limits = np.r_[bounds[:, 1], -bounds[:, 0], np.zeros(len(shape))]
    found = linprog(-costs, np.r_[inside, -inside, shape], limits, np.ones((1, CELLS)), [1.0])
    return -found.fun if found.success else -np.inf


@pytest.mark.parametrize("point_masses", [[], [0, 9]])
@pytest.mark.parametrize("seed", range(3))
def test_prices_kept_from_earlier_costs_never_hide_a_worse_mode(seed, point_masses):
    rng = np.random.default_rng(seed)
    widths = rng.uniform(0.5, 2, CELLS)
    masses = widths * np.exp(-((np.arange(CELLS) - 11) ** 2) / 60)
    widths[point_masses] = 0.0
    spans = np.sort([rng.choice(CELLS + 1, 2, replace=False) for _ in range(10)])
    bounds = np.array([masses[a:b].sum() / masses.sum() for a, b in spans])[:, None] * [0.6, 1.4]
    polytope = MassPolytope(CELLS, spans, bounds, widths=widths)
    everywhere = [size * rng.normal(size=CELLS) for size in (0, 1e-6, 1e-2, 0.3, 3)]
    one_cell = [size * np.eye(CELLS)[cell] for cell in (0, 9) for size in (1, 1, 2, -6, 2)]
    search = MassSearch(polytope)
    for costs in np.cumsum([rng.normal(size=CELLS), *one_cell, *everywhere], axis=0):
        each = np.array([highest_mean(costs, spans, bounds, widths, k) for k in range(CELLS + 1)])
        found = polytope.maximise(costs, range(CELLS + 1))[1]
        assert found @ costs == pytest.approx(each.max(), abs=1e-7)

        level = np.median(each[np.isfinite(each)]) - 1e-4
        best = search.maximise(costs, range(CELLS + 1), level)
        assert best.masses @ costs == pytest.approx(each.max(), abs=1e-7)
        assert set(np.flatnonzero(each > level + 1e-7)) <= set(best.above)
        assert not search.maximise(costs, range(CELLS + 1), each.max() + 1e-4).above.size
