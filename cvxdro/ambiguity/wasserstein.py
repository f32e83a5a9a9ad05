"""A Wasserstein ball around the empirical distribution."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.ambiguity.base import Step
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.piecewise import CostAt, Dual, PiecewiseAmbiguity, about_zero, sensitivities
from cvxdro.errors import DataError, ModelError
from cvxdro.inputs import Array, Support, columns
from cvxdro.inputs.observations import observed
from cvxdro.inputs.radius import as_radius, parameters_of, present
from cvxdro.numerics import transport
from cvxdro.numerics.pieces import Pieces, picking, spread

TAKEN = {
    1: "piecewise affine and convex in the random variable, or with no support a logistic or Huber "
    "loss of an affine score (a squared loss needs order=2)",
    2: "piecewise affine and convex in the random variable, or with no support one squared loss of "
    "an affine score (a logistic or Huber loss needs order=1)",
    np.inf: "piecewise affine and convex in the random variable, or with no support one logistic, "
    "Huber, squared or exponential loss of an affine score",
}


class WassersteinAmbiguity(PiecewiseAmbiguity):
    """The distributions that the samples reach by moves with E |move|^order <= radius^order.

    The cost must be convex and piecewise affine in the outcome, or a loss of an affine score, and
    only "saa" takes it. The reformulation is then exact. The radius is yours, so there is no stated
    confidence: use `certify` with held-out rows.

    Parameters
    ----------
    samples : array of shape (N,) or (N, m)
    radius : float or cvxpy.Parameter
    norm : 1, 2 or np.inf
        The length of a move. If it equals `order`, a sum of maxima in different columns is taken
        column by column.
    support : (low, high), optional
        A box, whose ends may be None or infinite.
    order : 1, 2 or "inf"
        With "inf", no sample moves further than the radius.
    fixed : column positions or names
        Columns that cannot move, such as a label.
    weights : array of shape (N,), optional

    References
    ----------
    P. Mohajerin Esfahani and D. Kuhn, "Data-driven distributionally robust optimization using
    the Wasserstein metric", Mathematical Programming, 2018.

    Examples
    --------
    >>> WassersteinAmbiguity([1.0, 2.0, 4.0], radius=0.5)
    WassersteinAmbiguity(3 samples, radius=0.5, norm=1)
    """

    samples: Array

    def __init__(
        self,
        samples: ArrayLike,
        *,
        radius: Any,
        norm: Any = 1,
        support: Support | None = None,
        order: Any = 1,
        fixed: Iterable[Hashable] = (),
        weights: ArrayLike | None = None,
    ) -> None:
        self.samples, data = observed(samples, weights=weights, at_least=1)
        self.radius = as_radius(radius)
        self.parameters = parameters_of(self.radius)
        self.norm, self.order = _exponent(norm, "norm"), _exponent(order, "order")
        box = (None, None) if support is None else support
        self.support = data.box(box, allow_infinite=True)
        self.data = data.but(stated_support=None if support is None else self.support)
        self.weights = inputs.as_weights(data.weights, len(self.samples))
        self.anchors, masses = self.samples[self.weights > 0], self.weights[self.weights > 0]
        self._moving = ~columns.marked(
            np.asarray(fixed).ravel() if data.matrix else fixed,
            data.columns,
            self.samples[0].size,
            "fixed",
        )
        table = self.anchors.reshape(len(masses), -1)
        self._rooms = self.support[1] - table, table - self.support[0]
        self._ball = transport.Ball(table, masses, self._rooms, self.norm)
        self._walled = bool(np.isfinite(self._rooms)[:, 0, self._moving].any())
        self.separable = self.norm == self.order or (self.order == 1 and not self._walled)
        self.smooth = None if self._walled else "asymptotes" if self.order == 1 else "score"
        self.takes = TAKEN[self.order]
        if not self.separable:
            self.instead = f"With norm equal to order, sums separate by column. {self.instead}"

    @property
    def moving(self) -> Array:
        return self._moving

    def check(self) -> None:
        present(self.radius)

    def on_anchors(self, chosen: Array) -> "WassersteinAmbiguity":
        options: dict[str, Any] = {"norm": self.norm, "order": self.order, "fixed": ~self._moving}
        return WassersteinAmbiguity(
            self.anchors[chosen], radius=self.radius, support=self.support, **options
        )

    def _shares_walls(self, pieces: Pieces) -> bool:
        """Where each column moves on its own at one price, all samples press the walls alike."""
        single = np.bincount(pieces.piece).max(initial=0) <= 1
        return not self._walled or (self.order == 1 and (self.norm == 1 or single))

    def dual(self, pieces: Pieces, level: float | None) -> Dual:
        if pieces.loss:
            return self._score_dual(pieces, level)
        if not pieces.piece.size:
            return self._mean(pieces, pieces.values, 0.0, [], level)
        pieces = pieces if self._shares_walls(pieces) else pieces.by_anchor()
        (rest, gains), copies = self._against_walls(pieces), pieces.n_groups
        price, raised = cp.Variable(), pieces.values + gains
        if self.order == 1 and (self.norm == 1 or len(pieces.owner) == 1):
            rows = self._no_longer(pieces, rest, price)
        elif self.order == 1:
            # The steepest pieces of all blocks make one slope.
            steepest = cp.Variable(len(pieces.owner) * copies)
            lengths = picking(spread(pieces.block, copies), steepest.size) @ steepest
            table = cp.reshape(steepest, (copies, len(pieces.owner)), order="F")
            rows = self._no_longer(pieces, rest, lengths)
            rows.append(cp.norm(table, self._ball.dual_norm, axis=1) <= price)
        else:
            each = lengths = cp.Variable(pieces.count * copies)
            rows = self._no_longer(pieces, rest, lengths)
            if self.order == 2:  # each >= length^2 / (4 price), the price being times the radius
                each = cp.Variable(lengths.size)
                rows.append(cp.SOC(each + price, cp.vstack([each - price, lengths]), axis=0))
            places = spread(np.arange(pieces.count), copies, pieces.group)
            raised = raised + self.radius * (picking(places, each.size) @ each)
        if self.order == np.inf:
            return self._mean(pieces, raised, 0.0, rows, level)
        dual = self._mean(pieces, raised, self.radius * price, rows, level)
        return dual._replace(multiplier=price if self.order == 1 else None)

    def _against_walls(self, pieces: Pieces) -> tuple[Any, Any]:
        """What is left of the slopes once the walls push back, and what that push adds."""
        rest, gains, copies, n = pieces.slopes, 0.0, pieces.n_groups, len(pieces.group)
        for sign, room in zip((1, -1), self._rooms):
            closed = np.flatnonzero(np.isfinite(room[0, pieces.column]))
            if closed.size:
                pressure = cp.Variable(closed.size * copies, nonneg=True)
                rest = rest + -sign * picking(spread(closed, copies), rest.size).T @ pressure
                rows = spread(pieces.piece[closed], n)
                where = rows, spread(np.arange(closed.size), copies, pieces.group)
                entries = room[:, pieces.column[closed]].T.ravel(), where
                gains = sp.csr_array(entries, (pieces.count * n, pressure.size)) @ pressure + gains
        return rest, gains

    def _no_longer(self, pieces: Pieces, slopes: Any, lengths: Any) -> list[cp.Constraint]:
        """Each piece's slopes, in the dual norm, are no longer than its entry of `lengths`.

        One length may stand for all.
        """

        def length_of(chosen: Array) -> Any:
            return picking(chosen, lengths.size) @ lengths if lengths.ndim else lengths

        copies, widths = pieces.n_groups, np.bincount(pieces.piece, minlength=pieces.count)
        owners = spread(pieces.piece, copies)
        rows = [] if widths.all() else [lengths >= 0]
        if self._ball.dual_norm == np.inf or widths.max() == 1:
            both = picking(np.tile(np.arange(slopes.size), 2), slopes.size)
            both.data[slopes.size :] = -1.0
            return [*rows, both @ slopes <= length_of(np.tile(owners, 2))]
        if self._ball.dual_norm == 1:
            return [picking(owners, pieces.count * copies).T @ cp.abs(slopes) <= lengths]
        for width in np.unique(widths[widths > 0]):
            alike = np.flatnonzero(widths == width)
            entries = np.flatnonzero(widths[pieces.piece] == width).reshape(-1, width).T.ravel()
            chosen = picking(spread(entries, copies), slopes.size) @ slopes
            table = cp.reshape(chosen, (len(alike) * copies, width), order="F")
            each = cp.promote(length_of(spread(alike, copies)), table.shape[:1])
            rows.append(cp.SOC(each, table, axis=1))
        return rows

    def _mean(
        self, pieces: Pieces, raised: Any, spent: Any, rows: list[Any], level: float | None
    ) -> Dual:
        masses = self._ball.masses
        if level is None:
            weights = np.tile(masses, len(pieces.owner))
            tops = cp.Variable(len(weights))
            return Dual(spent + weights @ tops, [*rows, pieces.below(raised, tops)])
        ceiling, threshold = cp.Variable(len(masses)), cp.Variable()
        rows = [*rows, ceiling >= 0, *pieces.under(raised, ceiling + threshold)]
        return Dual(threshold + (spent + masses @ ceiling) / (1 - level), rows)

    def _score_dual(self, pieces: Pieces, level: float | None) -> Dual:
        """A move of one unit changes the score by at most the dual norm of its slopes."""
        loss, scores, masses = self._loss(pieces, level), pieces.values, self._ball.masses
        lengths = cp.Variable(pieces.n_groups)
        rows = self._no_longer(pieces, pieces.slopes, lengths)
        if self.order == 2:
            root = cp.Variable(nonneg=True)
            rows.append(
                cp.norm(cp.multiply(np.sqrt(masses), scores)) + self.radius * lengths <= root
            )
            return Dual(loss.weight * cp.square(root) + masses @ loss.rest, rows)
        pushed, push = cp.Variable(len(masses)), picking(pieces.group, lengths.size) @ lengths
        rows.append((cp.abs(scores) if loss.even else scores) + self.radius * push <= pushed)
        return self._mean(pieces, loss.weight * loss.function(pushed) + loss.rest, 0.0, rows, level)

    def _loss(self, pieces: Pieces, level: float | None) -> Any:
        assert pieces.loss is not None
        if self.order == 2 and (pieces.loss.kind != "square" or level or pieces.n_groups > 1):
            raise ModelError(
                f"WassersteinAmbiguity of order 2 has no exact form for this {pieces.loss.kind} "
                "loss. It takes the mean of a squared score whose slopes are the same for all "
                'samples. Use order="inf", or order=1 for a logistic or Huber loss.'
            )
        return pieces.loss

    def worst_value(self, pieces: Pieces, level: float | None) -> float:
        radius = present(self.radius)
        if pieces.loss:
            self._loss(pieces, level)
            return self._ball.pushed_scores(pieces, radius, self.order, level)[0]
        if self.order == 1 and self._shares_walls(pieces):
            return self._ball.least_over_prices(pieces, radius, level)
        return super().worst_value(pieces, level)

    def worst_distribution(self, pieces: Pieces, level: float | None, cost: CostAt) -> Distribution:
        ball, radius = self._ball, present(self.radius)
        if pieces.loss:
            points, masses = ball.pushed_scores(pieces, radius, self.order, level)[1], ball.masses
        elif not (radius and pieces.piece.size):
            points, masses = ball.samples, ball.masses
        elif self.order == 1 and not self._walled:
            points, masses = ball.along_steepest(
                pieces, radius, level, lambda rows: cost(rows.reshape(-1, *self.shape))
            )
        else:
            own = about_zero(pieces)[0].by_anchor()
            found = sensitivities(
                lambda values, slopes: self.dual(replace(own, values=values, slopes=slopes), level),
                [own.values, own.slopes],
            )
            points, masses = ball.coupled(own, *((1 - (level or 0.0)) * each for each in found))
        return Distribution(np.clip(points, *self.support).reshape(-1, *self.shape), masses)

    def derivation(self) -> list[Step]:
        q = {1: "", 2: "²", np.inf: "∞"}[self.order]
        power = "^2" * (self.order == 2)
        ball = Step(
            f"The worst case within distance r = {present(self.radius):g} of the "
            f"{len(self.samples):,} samples, of order {self.order:g} in the {self.norm:g}-norm",
            "sup { E f  :  W(P, P_N) ≤ r },   f = max_k a_kᵀξ + b_k",
            r"\sup \{ \mathrm{E}\,f : W(P, P_N) \le r \}, \quad f = \max_k\ a_k^\top \xi + b_k",
        )
        priced = Step(
            "Price the distance at λ; then each sample moves on its own",
            f"min over λ ≥ 0 of  r{q} λ + Σ_i p_i sup_ξ [ f(ξ) − λ ‖ξ − ξ_i‖{q} ]",
            rf"\min_{{\lambda \ge 0}}\ r{power}\lambda + \sum_i p_i \sup_\xi"
            rf"\ \big[ f(\xi) - \lambda \|\xi - \xi_i\|{power} \big]",
        )
        if self.order == np.inf:
            priced = Step(
                "Each sample moves on its own, by at most r",
                "Σ_i p_i sup { f(ξ)  :  ‖ξ − ξ_i‖ ≤ r }",
                r"\sum_i p_i \sup \{ f(\xi) : \|\xi - \xi_i\| \le r \}",
            )
        slope, latex, wall, wall_latex = "‖a_k‖_*", r"\|a_k\|_*", "", ""
        if self._walled:
            slope, latex = "‖Cᵀγ_ik − a_k‖_*", r"\|C^\top \gamma_{ik} - a_k\|_*"
            wall, wall_latex = " + γ_ikᵀ(d − C ξ_i)", r" + \gamma_{ik}^\top (d - C\xi_i)"
        text, latex = {
            1: (f",  {slope} ≤ λ", rf",\ {latex} \le \lambda"),
            2: (f" + {slope}² / 4λ", rf" + {latex}^2 / 4\lambda"),
            np.inf: (f" + r {slope}", rf" + r {latex}"),
        }[self.order]
        spent = ("", "") if self.order == np.inf else (f"r{q} λ + ", rf"r{power}\lambda + ")
        finite = Step(
            "The finite program in DCP form"
            + ", with γ ≥ 0 for the support C ξ ≤ d" * self._walled,
            f"min {spent[0]}pᵀs  subject to  s_i ≥ b_k + a_kᵀξ_i{wall}{text}",
            rf"\min\ {spent[1]}p^\top s \quad \text{{s.t.}} \quad s_i \ge b_k + a_k^\top \xi_i"
            + wall_latex
            + latex,
        )
        return [ball, priced, finite]

    def remarks(self, pieces: Pieces) -> list[Step]:
        if pieces.loss:
            return [SCORE_STEPS[self.order]]
        return [SCORE_STEPS[1]] * pieces.smooth + [BY_COLUMN] * (len(pieces.owner) > 1)

    def __repr__(self) -> str:
        radius = self.radius.name() if self.parameters else f"{self.radius:g}"
        order = f", order={self.order:g}" * (self.order != 1)
        fields = f"{len(self.samples)} samples, radius={radius}, norm={self.norm:g}{order}"
        return f"WassersteinAmbiguity({fields})"


BY_COLUMN = Step(
    "Here f is a sum of maxima in different columns, and each takes its own s",
    "s_i = Σ_j s_ij,   s_ij ≥ each piece of maximum j",
    r"s_i = \sum_j s_{ij}",
)
SCORE_STEPS = {
    1: Step(
        "Here f has a smooth loss L of a score aᵀξ + b, and only its steepest slope counts",
        "mean loss + r Lip(L) ‖a‖_*",
        r"\sum_i p_i L(a^\top \xi_i + b) + r\,\mathrm{Lip}(L)\,\|a\|_*",
    ),
    2: Step(
        "Here f is the square of a score aᵀξ + b, and λ can be solved for",
        "(root mean square + r ‖a‖_*)²",
        r"\Big( \sqrt{\sum_i p_i (a^\top \xi_i + b)^2} + r \|a\|_* \Big)^2",
    ),
    np.inf: Step(
        "Here f is a loss L of a score aᵀξ + b, which moves as far as it can",
        "Σ_i p_i max over ± of  L(aᵀξ_i + b ± r ‖a‖_*)",
        r"\sum_i p_i \max_\pm L(a^\top \xi_i + b \pm r \|a\|_*)",
    ),
}


def _exponent(value: Any, name: str) -> float:
    number = np.inf if isinstance(value, str) and value == "inf" else value
    if not np.isscalar(number) or isinstance(number, bool) or number not in (1, 2, np.inf):
        raise DataError(f'{name} must be 1, 2 or "inf", got {value!r}.')
    return number  # type: ignore[return-value]
