"""The dual of the worst case in a Wasserstein ball, in the names that `explain` prints.

The cost is f(ξ) = max_k a_kᵀξ + b_k, the samples ξ_i have the weights p_i, and the support is
C ξ ≤ d. Everything is a flat vector: see `Pieces` for the order of its entries.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.ambiguity.by_pieces.transport import Ball
from cvxdro.ambiguity.piecewise import Dual, QuadraticDual
from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import Pieces, picking, spread


def of_pieces(
    ball: Ball, r: Any, pieces: Pieces, level: float | None, price: Any = None, c: Any = None
) -> Dual:
    """Return the dual for a piecewise affine cost (Mohajerin Esfahani and Kuhn, 2018).

    With h_ik = b_k + a_kᵀξ_i + γ_ikᵀ(d − C ξ_i), g_ik = ‖a_k − Cᵀγ_ik‖_* and γ ≥ 0:

        order 1:   min r λ + pᵀs    subject to  s_i ≥ h_ik,  g_ik ≤ λ
        order 2:   min r² λ + pᵀs   subject to  s_i ≥ h_ik + g_ik² / 4λ
        order ∞:   min pᵀs          subject to  s_i ≥ h_ik + r g_ik

    A `price` takes the place of λ, with nothing paid for a radius. If the pieces also have the
    slopes `c` in the length of the move, g_ik becomes max(g_ik + c_ik, 0).
    """
    if price is not None:
        tops, rows = heights(ball, 1.0, pieces, price, c)
        return _mean_of_tops(ball, pieces, tops, 0.0, rows, level)
    if not pieces.piece.size and c is None:  # no move changes the cost
        return _mean_of_tops(ball, pieces, pieces.values, 0.0, [], level)
    # For order 2 it is r λ, which keeps the program affine in r.
    lam = cp.Variable(name="rλ" if ball.order == 2 else "λ")
    tops, rows = heights(ball, r, pieces, lam, c)
    dual = _mean_of_tops(ball, pieces, tops, 0.0 if ball.order == np.inf else r * lam, rows, level)
    return dual._replace(multiplier=lam if ball.order == 1 else None)


def heights(
    ball: Ball, r: Any, pieces: Pieces, lam: Any, c: Any = None
) -> tuple[Any, list[cp.Constraint]]:
    """Return the right-hand sides of s_i ≥ ... in `of_pieces`, and the constraints on them."""
    if not pieces.piece.size and c is None:
        return pieces.values, [lam >= 0] if lam.variables() and ball.order < np.inf else []
    pieces = pieces if ball.shares_walls(pieces) else pieces.by_anchor()
    c_gamma, gamma_slack = _wall_terms(ball, pieces)
    h, slopes = pieces.values + gamma_slack, pieces.slopes
    slopes = slopes - c_gamma if ball.walled else slopes
    if ball.order == 1 and c is None:
        return h, _whole_slopes_at_most(ball, pieces, slopes, lam)
    if ball.order == 1:
        return h, _norms_at_most(ball, pieces, slopes, lam - c)

    g = cp.Variable(pieces.count * pieces.n_groups, name="g", nonneg=c is not None)
    rows = _norms_at_most(ball, pieces, slopes, g if c is None else g - c)
    for_each_sample = picking(
        spread(np.arange(pieces.count), pieces.n_groups, pieces.group), g.size
    )
    if ball.order == np.inf:
        return h + r * (for_each_sample @ g), rows
    ratio = cp.Variable(g.size)
    rows.append(cp.SOC(ratio + lam, cp.vstack([ratio - lam, g]), axis=0))  # ratio ≥ g² / 4 lam
    return h + r * (for_each_sample @ ratio), rows


def of_a_score(ball: Ball, r: Any, pieces: Pieces, level: float | None) -> Dual:
    """Return the dual for a smooth loss L of one score aᵀξ + b, where there is no support.

    order 2, L a square:   (root mean square of the scores + r ‖a‖_*)²
    order ∞:               Σ_i p_i max over ± of  L(aᵀξ_i + b ± r ‖a‖_*)
    """
    require_an_exact_form(ball, pieces, level)
    loss: Any = pieces.loss
    scores, p, norm_of_a = pieces.values, ball.masses, cp.Variable(pieces.n_groups)
    rows = _norms_at_most(ball, pieces, pieces.slopes, norm_of_a)
    if ball.order == 2:
        root = cp.Variable(nonneg=True)
        rows.append(cp.norm(cp.multiply(np.sqrt(p), scores)) + r * norm_of_a <= root)
        return Dual(loss.weight * cp.square(root) + p @ loss.rest, rows)
    pushed, push = cp.Variable(len(p)), picking(pieces.group, norm_of_a.size) @ norm_of_a
    rows.append((cp.abs(scores) if loss.even else scores) + r * push <= pushed)
    return _mean_of_tops(
        ball, pieces, loss.weight * loss.function(pushed) + loss.rest, 0.0, rows, level
    )


def of_quadratics(ball: Ball, moving: Array, r: Any, one_mean: bool) -> QuadraticDual:
    """Return the dual of order 2 that bounds the cost by s_i + λ ‖move‖² around each sample.

    The worst mean of one quadratic depends on the samples' mean and covariance alone. So a few
    points that have those stand in for them.
    """
    samples, p = ball.samples, ball.masses
    if one_mean and len(p) > 2 * len(moving):
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(samples.T, aweights=p, ddof=0)))
        arms = (vectors * np.sqrt(np.maximum(values, 0.0) * len(moving))).T
        samples, p = p @ samples + np.r_[arms, -arms], np.full(2 * len(moving), 0.5 / len(moving))
    # A move is measured in a typical size, so that the matrices' entries are alike.
    unit = float(np.ptp(ball.samples[:, moving], axis=0).max()) or 1.0
    lam, s = cp.Variable(name="λ", nonneg=True), cp.Variable(len(p), name="s")
    corner = np.diag(np.eye(moving.sum() + 1)[0])
    growth = lam * (unit**2 * (np.eye(len(corner)) - corner))
    centres = samples if len(moving) > 1 else samples[:, 0]
    bounds = [(np.asarray(centre), s[i] * corner + growth) for i, centre in enumerate(centres)]
    return QuadraticDual(r**2 * lam + p @ s, [], unit * np.eye(len(moving))[:, moving], bounds)


def require_an_exact_form(ball: Ball, pieces: Pieces, level: float | None) -> None:
    """Refuse a smooth loss for which a ball of order 2 has no exact dual."""
    kind = pieces.loss.kind if pieces.loss else ""
    if ball.order == 2 and (kind != "square" or level or pieces.n_groups > 1):
        raise ModelError(
            f"WassersteinAmbiguity of order 2 has no exact form for this {kind} "
            "loss. It takes the mean of a squared score whose slopes are the same for all "
            'samples. Use order="inf", or order=1 for a logistic or Huber loss.'
        )


def _mean_of_tops(
    ball: Ball, pieces: Pieces, heights: Any, transport: Any, rows: list[Any], level: float | None
) -> Dual:
    """Return transport + pᵀs with s_i ≥ each piece's height at sample i, or the same for CVaR."""
    p = ball.masses
    if level is None:  # a sum of maxima in different columns has an s for each maximum
        s = cp.Variable(len(p) * len(pieces.owner), name="s")
        return Dual(
            transport + np.tile(p, len(pieces.owner)) @ s, [*rows, pieces.below(heights, s)]
        )
    s, beta = cp.Variable(len(p), name="s"), cp.Variable(name="β")
    rows = [*rows, s >= 0, *pieces.under(heights, s + beta)]
    return Dual(beta + (transport + p @ s) / (1 - level), rows)


def _wall_terms(ball: Ball, pieces: Pieces) -> tuple[Any, Any]:
    """Return Cᵀγ for each slope and γᵀ(d − C ξ_i) for each piece and sample, for a new γ ≥ 0."""
    terms, slacks = [], []
    copies, n = pieces.n_groups, len(pieces.group)
    for sign, room in zip((1, -1), ball.rooms):  # the upper walls, and the lower ones
        closed = np.flatnonzero(np.isfinite(room[0, pieces.column]))
        if closed.size:
            gamma = cp.Variable(closed.size * copies, nonneg=True, name="γ")
            terms.append(sign * picking(spread(closed, copies), pieces.slopes.size).T @ gamma)
            where = (
                spread(pieces.piece[closed], n),
                spread(np.arange(closed.size), copies, pieces.group),
            )
            distances = room[:, pieces.column[closed]].T.ravel()
            slacks.append(sp.csr_array((distances, where), (pieces.count * n, gamma.size)) @ gamma)
    return (sum(terms[1:], terms[0]), sum(slacks[1:], slacks[0])) if terms else (0.0, 0.0)


def _whole_slopes_at_most(ball: Ball, pieces: Pieces, slopes: Any, lam: Any) -> list[cp.Constraint]:
    """Return ‖slope‖_* ≤ λ for every slope of the cost, which takes one piece from each maximum."""
    if ball.norm == 1 or len(pieces.owner) == 1:
        return _norms_at_most(ball, pieces, slopes, lam)
    steepest = cp.Variable(len(pieces.owner) * pieces.n_groups)
    of_each_piece = picking(spread(pieces.block, pieces.n_groups), steepest.size) @ steepest
    table = cp.reshape(steepest, (pieces.n_groups, len(pieces.owner)), order="F")
    rows = _norms_at_most(ball, pieces, slopes, of_each_piece)
    return [*rows, cp.norm(table, ball.dual_norm, axis=1) <= lam]


def _norms_at_most(ball: Ball, pieces: Pieces, slopes: Any, limits: Any) -> list[cp.Constraint]:
    """Return ‖each piece's slopes‖_* ≤ its entry of `limits`. One limit may stand for all."""

    def limit_of(chosen: Array) -> Any:
        return picking(chosen, limits.size) @ limits if limits.ndim else limits

    copies, widths = pieces.n_groups, np.bincount(pieces.piece, minlength=pieces.count)
    owners = spread(pieces.piece, copies)
    rows = [] if widths.all() else [limits >= 0]
    if not widths.any():
        return rows
    if ball.dual_norm == np.inf or widths.max() == 1:
        both_signs = picking(np.tile(np.arange(slopes.size), 2), slopes.size)
        both_signs.data[slopes.size :] = -1.0
        return [*rows, both_signs @ slopes <= limit_of(np.tile(owners, 2))]
    if ball.dual_norm == 1:
        return [picking(owners, pieces.count * copies).T @ cp.abs(slopes) <= limits]
    for width in np.unique(widths[widths > 0]):  # pieces of one width share a table of cones
        alike = np.flatnonzero(widths == width)
        entries = np.flatnonzero(widths[pieces.piece] == width).reshape(-1, width).T.ravel()
        chosen = picking(spread(entries, copies), slopes.size) @ slopes
        table = cp.reshape(chosen, (len(alike) * copies, width), order="F")
        rows.append(
            cp.SOC(cp.promote(limit_of(spread(alike, copies)), table.shape[:1]), table, axis=1)
        )
    return rows
