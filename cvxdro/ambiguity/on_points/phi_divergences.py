"""The divergences D(q, p) = sum p phi(q / p), each with its derivatives and its conic dual.

A dual takes the weights p, a ceiling f on the costs and the radius r. The worst case is its least
value over `lam`, which prices sum q = 1, and `tau` >= 0, which prices the divergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

from cvxdro.inputs import Array
from cvxdro.tolerances import TINY

ValueAndRows = tuple[cp.Expression, list[cp.Constraint]]


def _kl_dual(p: Array, f: Any, r: Any, lam: cp.Variable, tau: cp.Variable) -> ValueAndRows:
    """Return the dual λ + (r − 1) τ + Σ p τ exp((f − λ) / τ)."""
    each = cp.Variable(len(p))
    return lam + r * tau - tau + p @ each, [cp.ExpCone(f - lam, tau * np.ones(len(p)), each)]


def _reverse_kl_dual(p: Array, f: Any, r: Any, lam: cp.Variable, tau: cp.Variable) -> ValueAndRows:
    """Return the dual λ + (r − 1) τ + Σ p τ log(τ / (λ − f)),   f ≤ λ."""
    each = cp.Variable(len(p))
    return lam + r * tau - tau + p @ each, [cp.ExpCone(-each, tau * np.ones(len(p)), lam - f)]


def _chi2_dual(p: Array, f: Any, r: Any, lam: cp.Variable, tau: cp.Variable) -> ValueAndRows:
    """Return the dual r τ + Σ p [ f + (f − λ)² / 4τ ]."""
    return r * tau + p @ f + cp.quad_over_lin(cp.multiply(np.sqrt(p), f - lam), 4 * tau), []


def _tv_dual(p: Array, f: Any, r: Any, lam: cp.Variable, tau: cp.Variable) -> ValueAndRows:
    """Return the dual r τ + Σ p max(f, λ − τ),   f ≤ λ."""
    return r * tau + p @ f, [f >= lam - tau, f <= lam]


def _hellinger_dual(p: Array, f: Any, r: Any, lam: cp.Variable, tau: cp.Variable) -> ValueAndRows:
    """Return the dual λ + (r − 2) τ + Σ p τ² / (λ − f),   f ≤ λ."""
    each, value = cp.Variable(len(p)), cp.Variable()
    cone = cp.SOC(each + lam - f, cp.vstack([each - lam + f, 2 * tau * np.ones(len(p))]), axis=0)
    # As a row, the sum ties the units of `tau` and `each`, which the cone leaves free.
    return value, [lam + r * tau - 2 * tau + p @ each <= value, cone]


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
        dual_text="λ + (r − 1) τ + Σ p τ exp((f − λ) / τ)",
        dual_latex=r"\lambda + (r - 1)\tau + \sum_i p_i\,\tau\,e^{(f_i - \lambda)/\tau}",
        tilt=lambda costs, soft: np.exp(costs / soft),
        slope=np.log,
        curvature=lambda ratio: 1 / ratio,
    ),
    "reverse-kl": Divergence(
        terms=lambda q, p: special.kl_div(p, q),
        dual=_reverse_kl_dual,
        spreads=True,
        text="Σ p log(p / q)",
        dual_text="λ + (r − 1) τ + Σ p τ log(τ / (λ − f)),   f ≤ λ",
        dual_latex=r"\lambda + (r - 1)\tau + \sum_i p_i\,\tau \log\frac{\tau}{\lambda - f_i}",
        tilt=lambda costs, soft: soft / (soft - costs),
        slope=lambda ratio: 1 - 1 / ratio,
        curvature=lambda ratio: ratio**-2.0,
    ),
    "chi2": Divergence(
        terms=lambda q, p: (q - p) ** 2 / np.maximum(p, TINY),
        dual=_chi2_dual,
        spreads=False,
        text="Σ (q − p)² / p",
        dual_text="r τ + Σ p [ g + (g − λ)² / 4τ ],   f ≤ g",
        dual_latex=r"r\tau + \sum_i p_i \big[ g_i + (g_i - \lambda)^2 / 4\tau \big], \quad f \le g",
        tilt=lambda costs, soft: np.maximum(1 + costs / soft, 0.0),
        slope=lambda ratio: 2 * (ratio - 1),
        curvature=lambda ratio: 2 + 0 * ratio,
    ),
    "tv": Divergence(
        terms=lambda q, p: np.abs(q - p) / 2,
        dual=_tv_dual,
        spreads=True,
        text="Σ |q − p| / 2",
        dual_text="r τ + Σ p max(f, λ − τ),   f ≤ λ",
        dual_latex=r"r\tau + \sum_i p_i \max(f_i, \lambda - \tau), \quad f \le \lambda",
    ),
    "hellinger": Divergence(
        terms=lambda q, p: (np.sqrt(q) - np.sqrt(p)) ** 2,
        dual=_hellinger_dual,
        spreads=True,
        text="Σ (√q − √p)²",
        dual_text="λ + (r − 2) τ + Σ p τ² / (λ − f),   f ≤ λ",
        dual_latex=r"\lambda + (r - 2)\tau + \sum_i p_i\,\tau^2 / (\lambda - f_i)",
        tilt=lambda costs, soft: (soft / (soft - costs)) ** 2,
        slope=lambda ratio: 1 - ratio**-0.5,
        curvature=lambda ratio: ratio**-1.5 / 2,
    ),
}
