"""The divergences D(q, p) = sum p phi(q / p), each with its derivatives and its conic dual.

A dual takes the weights p, an epigraph variable f that lies above the costs, and the radius r. The
worst case is its least value over two multipliers: `eta` for sum q = 1, and `lam` >= 0 for the
bound on the divergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

from cvxdro.inputs import Array
from cvxdro.tolerances import TINY

ValueAndRows = tuple[cp.Expression, list[cp.Constraint]]


def _kl_dual(p: Array, f: Any, r: Any, eta: cp.Variable, lam: cp.Variable) -> ValueAndRows:
    """Return the dual η + (r − 1) λ + Σ p λ exp((f − η) / λ)."""
    each = cp.Variable(len(p))
    return eta + r * lam - lam + p @ each, [cp.ExpCone(f - eta, lam * np.ones(len(p)), each)]


def _reverse_kl_dual(p: Array, f: Any, r: Any, eta: cp.Variable, lam: cp.Variable) -> ValueAndRows:
    """Return the dual η + (r − 1) λ + Σ p λ log(λ / (η − f)),   f ≤ η."""
    each = cp.Variable(len(p))
    return eta + r * lam - lam + p @ each, [cp.ExpCone(-each, lam * np.ones(len(p)), eta - f)]


def _chi2_dual(p: Array, f: Any, r: Any, eta: cp.Variable, lam: cp.Variable) -> ValueAndRows:
    """Return the dual r λ + Σ p [ f + (f − η)² / 4λ ]."""
    return r * lam + p @ f + cp.quad_over_lin(cp.multiply(np.sqrt(p), f - eta), 4 * lam), []


def _tv_dual(p: Array, f: Any, r: Any, eta: cp.Variable, lam: cp.Variable) -> ValueAndRows:
    """Return the dual r λ + Σ p max(f, η − λ),   f ≤ η."""
    return r * lam + p @ f, [f >= eta - lam, f <= eta]


def _hellinger_dual(p: Array, f: Any, r: Any, eta: cp.Variable, lam: cp.Variable) -> ValueAndRows:
    """Return the dual η + (r − 2) λ + Σ p λ² / (η − f),   f ≤ η."""
    each, value = cp.Variable(len(p)), cp.Variable()
    cone = cp.SOC(each + eta - f, cp.vstack([each - eta + f, 2 * lam * np.ones(len(p))]), axis=0)
    # As a row, the sum ties the units of `lam` and `each`, which the cone leaves free.
    return value, [eta + r * lam - 2 * lam + p @ each <= value, cone]


class Divergence(NamedTuple):
    """Total variation has a kink, and so no `tilt`, `slope` or `curvature`."""

    terms: Callable[[Array, Array], Array]  # p phi(q / p), from q and p
    dual: Callable[..., ValueAndRows]
    spreads: bool  # whether a sample of no weight can get some
    text: str
    dual_text: str
    dual_latex: str
    tilt: Any = None  # the worst q / p up to a factor, from costs of at most 0 and a softness
    slope: Any = None  # phi', from q / p
    curvature: Any = None  # phi'', from q / p


DIVERGENCES = {
    "kl": Divergence(
        terms=special.kl_div,
        dual=_kl_dual,
        spreads=False,
        text="Σ q log(q / p)",
        dual_text="η + (r − 1) λ + Σ p λ exp((f − η) / λ)",
        dual_latex=r"\eta + (r - 1)\lambda + \sum_i p_i\,\lambda\,e^{(f_i - \eta)/\lambda}",
        tilt=lambda costs, soft: np.exp(costs / soft),
        slope=np.log,
        curvature=lambda ratio: 1 / ratio,
    ),
    "reverse-kl": Divergence(
        terms=lambda q, p: special.kl_div(p, q),
        dual=_reverse_kl_dual,
        spreads=True,
        text="Σ p log(p / q)",
        dual_text="η + (r − 1) λ + Σ p λ log(λ / (η − f)),   f ≤ η",
        dual_latex=r"\eta + (r - 1)\lambda + \sum_i p_i\,\lambda \log\frac{\lambda}{\eta - f_i}",
        tilt=lambda costs, soft: soft / (soft - costs),
        slope=lambda ratio: 1 - 1 / ratio,
        curvature=lambda ratio: ratio**-2.0,
    ),
    "chi2": Divergence(
        terms=lambda q, p: (q - p) ** 2 / np.maximum(p, TINY),
        dual=_chi2_dual,
        spreads=False,
        text="Σ (q − p)² / p",
        dual_text="r λ + Σ p [ g + (g − η)² / 4λ ],   f ≤ g",
        dual_latex=r"r\lambda + \sum_i p_i \big[ g_i + (g_i - \eta)^2 / 4\lambda \big],"
        r" \quad f \le g",
        tilt=lambda costs, soft: np.maximum(1 + costs / soft, 0.0),
        slope=lambda ratio: 2 * (ratio - 1),
        curvature=lambda ratio: 2 + 0 * ratio,
    ),
    "tv": Divergence(
        terms=lambda q, p: np.abs(q - p) / 2,
        dual=_tv_dual,
        spreads=True,
        text="Σ |q − p| / 2",
        dual_text="r λ + Σ p max(f, η − λ),   f ≤ η",
        dual_latex=r"r\lambda + \sum_i p_i \max(f_i, \eta - \lambda), \quad f \le \eta",
    ),
    "hellinger": Divergence(
        terms=lambda q, p: (np.sqrt(q) - np.sqrt(p)) ** 2,
        dual=_hellinger_dual,
        spreads=True,
        text="Σ (√q − √p)²",
        dual_text="η + (r − 2) λ + Σ p λ² / (η − f),   f ≤ η",
        dual_latex=r"\eta + (r - 2)\lambda + \sum_i p_i\,\lambda^2 / (\eta - f_i)",
        tilt=lambda costs, soft: (soft / (soft - costs)) ** 2,
        slope=lambda ratio: 1 - ratio**-0.5,
        curvature=lambda ratio: ratio**-1.5 / 2,
    ),
}
