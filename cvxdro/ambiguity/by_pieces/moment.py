"""The distributions with a given mean and at most a given covariance."""

import copy
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from cvxdro import inputs
from cvxdro.ambiguity.base import Majorant, Step
from cvxdro.ambiguity.by_pieces.on_a_grid import SolvedOnAGrid, line_through
from cvxdro.ambiguity.piecewise import Dual, OneAnchorAmbiguity, QuadraticDual
from cvxdro.display.text import as_numbers
from cvxdro.errors import DataError, EmptyAmbiguityError, shorten
from cvxdro.inputs import Array, Support, columns, frames
from cvxdro.inputs.observations import Observations, observed
from cvxdro.inputs.recipe import present_value, remembers_its_options
from cvxdro.numerics.pieces import Pieces
from cvxdro.tolerances import LAST_BITS

NO_SPREAD = 1e-100  # stands in for a standard deviation of zero; its square is still a float
FEW_BLOCKS = 8
ASYMMETRY = 1e-6  # of a correlation: more is no rounding
INDEFINITE = 1e-7  # of a correlation matrix's eigenvalues: a lower one is no rounding
NO_VARIANCE = 1e-10  # of a correlation matrix's eigenvalues
ONE_SCORE = Step(
    "The mean of a hinge in one affine score y, and the CVaR of y, need only its mean m and its "
    "deviation s. For those the solver gets this closed form instead (shown for ρ = 0)",
    "sup E y₊ = (m + √(m² + s²)) / 2,   sup CVaR_ℓ y = m + s √(ℓ / (1 − ℓ))",
    r"\sup \mathrm{E}\,y_+ = \tfrac12 \big(m + \sqrt{m^2 + s^2}\big), \quad"
    r" \sup \mathrm{CVaR}_\ell\,y = m + s \sqrt{\ell / (1 - \ell)}",
)


class MomentAmbiguity(OneAnchorAmbiguity):
    """The distributions with a given mean and at most a given covariance.

    This is the set of Delage and Ye, and for one column that of Scarf. The cost must be convex and
    piecewise affine in the outcome. With no support its pieces may be quadratic, and on one bounded
    column it may be anything. Only "saa" takes it. Moments from samples are estimates, so there is
    no stated confidence: use `certify` with held-out rows.

    Parameters
    ----------
    samples : array of shape (N,) or (N, m), optional
        They give whichever of `mean` and `covariance` is left out.
    mean : float or array of shape (m,), or a parameter
        The centre of the means that are allowed.
    covariance : float or array of shape (m, m), or a parameter
        An upper bound. It may be singular: the outcome then stays in its range.
    support : (low, high), optional
        A box, whose ends may be None or infinite.
    mean_radius : float, default 0
        How far the mean may be from `mean`, in standard deviations.
    covariance_scale : float, default 1
        The second moment about `mean` is at most this times `covariance`.

    See Also
    --------
    ExpectationAmbiguity : Any convex constraints on means.

    References
    ----------
    E. Delage and Y. Ye, "Distributionally robust optimization under moment uncertainty with
    application to data-driven problems", Operations Research, 2010.

    Examples
    --------
    >>> import cvxdro as dro
    >>> loss = dro.RandomVariable(dro.MomentAmbiguity(mean=1, covariance=4))
    >>> print(round(dro.max_cvar(loss, 0.9).value, 4))
    7.0
    """

    _in_full = False

    @remembers_its_options
    def __init__(
        self,
        samples: ArrayLike | None = None,
        *,
        mean: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        support: Support | None = None,
        mean_radius: float = 0.0,
        covariance_scale: float = 1.0,
    ) -> None:
        if samples is None and (mean is None or covariance is None):
            raise DataError("MomentAmbiguity needs samples, or both mean and covariance.")
        has_no_mean_yet = present_value(mean, lambda shape: None) is None and mean is not None
        data, mean = Observations(), frames.eager(present_value(mean, np.zeros))
        covariance = frames.eager(present_value(covariance, lambda shape: np.eye(*shape or [1])))
        self.is_estimated = mean is None or covariance is None
        if samples is not None:
            rows, data = observed(samples)
            mean = rows.mean(axis=0) if mean is None else mean
            covariance = np.cov(rows.T) if covariance is None else covariance
        elif np.ndim(np.squeeze(mean)) > 1 and not frames.is_frame(mean):
            data = data.but(matrix=np.shape(mean))
        data = data.but(
            columns=data.columns or columns.labels_of(mean) or columns.labels_of(covariance)
        )
        self.mean, self.covariance = _as_moments(mean, covariance, data)
        self.mean_radius = inputs.as_positive(mean_radius, "mean_radius", allow_zero=True)
        self.covariance_scale = inputs.as_positive(covariance_scale, "covariance_scale")
        box = (None, None) if support is None else support
        self.support = data.box(box, allow_infinite=True, width=self.mean.size)
        self.data = data.but(stated_support=None if support is None else self.support)
        self.mean = np.clip(self.mean, *self.support) if has_no_mean_yet else self.mean
        self.anchors, self._root = self.mean[None], _root(np.atleast_2d(self.covariance))
        self._rooms = np.ravel(self.support[1] - self.mean), np.ravel(self.mean - self.support[0])
        if np.min(self._rooms) < 0:
            self._require_a_member(support)

    def _require_a_member(self, support: Any) -> None:
        """Refuse the set unless some mean inside the support is near enough to `mean`."""
        scale = np.linalg.norm(self._root, axis=1)
        reach = min(self.mean_radius, np.sqrt(self.covariance_scale))
        if reach and np.all((np.min(self._rooms, axis=0) >= 0) | (scale > 0)):
            moving = scale > 0
            limits = (
                sign * room[moving] / scale[moving]
                for sign, room in zip((-1, 1), self._rooms[::-1])
            )
            walls = optimize.LinearConstraint(self._root[moving] / scale[moving, None], *limits)
            start = np.zeros(self._root.shape[1])
            nearest = optimize.minimize(lambda move: move @ move, start, constraints=walls)
            if nearest.success and nearest.fun < reach**2:
                return
        raise EmptyAmbiguityError(
            f"No distribution on support={shorten(support)} has a mean near enough to "
            f"mean={shorten(self.mean)}. Move the mean inside, or raise mean_radius."
        )

    def _has_one_score(self, pieces: Pieces, level: float | None) -> bool:
        """Return whether only the mean and the deviation of one affine function matter."""
        is_free = self._root.size > 0 and not np.isfinite(self.support).any()
        is_a_hinge = pieces.count == 2 and not level and not self.mean_radius
        return is_free and not self._in_full and (pieces.count == 1 or is_a_hinge)

    def _reach(self, level: float | None) -> Array:
        """Return S such that the worst mean or CVaR of aᵀξ is aᵀmean + ‖Sᵀa‖."""
        shift = min(self.mean_radius, np.sqrt(self.covariance_scale))
        return self.quantile_spread(level) if level else shift * self._root

    def _deviations(self, slopes: Any) -> Any:
        """Return a vector whose length s is the deviation of the difference of two pieces."""
        return np.sqrt(self.covariance_scale) * self._root.T @ (slopes[:, 0] - slopes[:, 1])

    def dual(self, pieces: Pieces, level: float | None) -> Dual:
        """For one score, this is the closed form of Popescu (2007).

        The worst mean of a maximum of two pieces, whose means are b₁ and b₂, is the least t above
        both with (t − b₁)(t − b₂) ≥ s² / 4.
        """
        if not self._has_one_score(pieces, level):
            return super().dual(pieces, level)
        b, slopes, reach = pieces.values, pieces.table(self.mean.size), self._reach(level)
        if pieces.count == 1:
            return Dual(b[0] + (cp.norm(reach.T @ slopes[:, 0]) if reach.any() else 0.0), [])
        t, room = cp.Variable(name="t"), cp.Variable(2)
        cone = cp.SOC(cp.sum(room), cp.hstack([room[:1] - room[1:], self._deviations(slopes)]))
        return Dual(t, [room <= t - b, cone])

    def worst_value(self, pieces: Pieces, level: float | None) -> float:
        if not self._has_one_score(pieces, level):
            return super().worst_value(pieces, level)
        b, slopes = pieces.values, pieces.table(self.mean.size)
        if pieces.count == 1:
            return float(b[0] + np.linalg.norm(self._reach(level).T @ slopes[:, 0]))
        s, apart = np.linalg.norm(self._deviations(slopes)), np.ptp(b)
        excess = s and s**2 / (apart + np.hypot(apart, s)) / 2
        # One that is lost in the rounding of the pieces comes from a deviation of 0.
        return float(b.max() + excess * (excess > LAST_BITS * apart))

    def with_its_full_dual(self) -> "MomentAmbiguity":
        """Return the set without its closed forms, which have no multipliers."""
        full = copy.copy(self)
        full._in_full = True
        return full

    def remarks(self, pieces: Pieces) -> list[Step]:
        return [ONE_SCORE] * self._has_one_score(pieces, None)

    def mean_dual(self, values: Any, slopes: Any) -> Dual:
        """Return the dual, in z = L⁻¹(ξ − mean) where L Lᵀ is the covariance (Delage and Ye).

            min t + ρ ‖v‖ + γ tr Q   subject to  t + vᵀz + zᵀQz ≥ a_kᵀz + b_k  for all z and k

        Each such constraint is (a_k − v)ᵀ Q⁻¹ (a_k − v) / 4 ≤ t − b_k.
        """
        b, slopes = self._against_walls(values, slopes)
        count, rank = b.size, self._root.shape[1]
        t, rho, gamma = cp.Variable(name="t"), self.mean_radius, self.covariance_scale
        if not rank:  # the outcome is its mean
            return Dual(t, [b <= t])
        a, v = self._root.T @ slopes, cp.Variable((rank, 1), name="v")
        trace_q, rows = _least_trace((a - v @ np.ones((1, count))) / 2, t - b)
        return Dual(t + gamma * trace_q + (rho * cp.norm(v[:, 0]) if rho else 0), rows)

    def _against_walls(self, values: Any, slopes: Any) -> tuple[Any, Any]:
        """Return the pieces with a multiplier for each bound of the support, so that z is free."""
        for sign, room in zip((1, -1), self._rooms):
            if (closed := np.isfinite(room)).any():
                multipliers = cp.Variable((closed.sum(), values.size), nonneg=True, name="y")
                values = values + room[closed] @ multipliers
                slopes = slopes - sign * np.eye(len(room))[:, closed] @ multipliers
        return values, slopes

    def whitening(self) -> tuple[Array, Array]:
        """Return rows that turn ξ − mean into standard units, and rows that make it zero."""
        scale = np.sqrt(np.abs(np.diag(np.atleast_2d(self.covariance))))
        scale = np.where(scale > 0, scale, 1.0)
        correlated = self._root / scale[:, None]
        fixed = linalg.null_space(correlated.T).T if correlated.size else np.eye(len(scale))
        fixed = fixed / scale
        return np.linalg.pinv(correlated) / scale, fixed / np.abs(fixed).max(axis=1, keepdims=True)

    def in_words(self) -> str:
        near = f"within {self.mean_radius:g} deviations of " * bool(self.mean_radius)
        spread = "covariance" if self.mean.size > 1 else "variance"
        spread = "second moment about it" if self.mean_radius else spread
        most = as_numbers(self.covariance_scale * self.covariance)
        words = f"the mean is {near}{as_numbers(self.mean)} and the {spread} is at most {most}"
        if self.data.stated_support is None:
            return words
        return f"{words}, on the support from {' to '.join(map(str, self.support))}"

    def quantile_spread(self, level: float) -> Array:
        """Return S such that the worst quantile of aᵀξ is aᵀmean + ‖Sᵀa‖, with no support."""
        odds = level / (1 - level)
        shift = min(self.mean_radius, np.sqrt(self.covariance_scale / (1 + odds)))
        return (shift + np.sqrt(odds * (self.covariance_scale - shift**2))) * self._root

    @property
    def takes_quadratics(self) -> bool:
        return not np.isfinite(self.support).any() and self._root.size > 0

    def quadratic_dual(self, one_mean: bool) -> QuadraticDual:
        rank = self._root.shape[1]
        t, v = cp.Variable((1, 1), name="t"), cp.Variable((rank, 1), name="v")
        q = cp.Variable((rank, rank), symmetric=True, name="Q")
        value = t[0, 0] + self.covariance_scale * cp.trace(q)
        value += self.mean_radius * cp.norm(v[:, 0]) if self.mean_radius else 0
        quadratic_bound = cp.bmat([[t, v.T / 2], [v / 2, q]])
        return QuadraticDual(value, [q >> 0], self._root, [(self.mean, quadratic_bound)])

    def on_a_grid(self, more: Array) -> SolvedOnAGrid | None:
        if not (np.isfinite(self.support).all() and self._root.size):
            return None
        typical = np.clip(
            self.mean + abs(self._root.item()) * np.linspace(-3, 3, 25), *self.support
        )
        return SolvedOnAGrid(self, line_through(typical, self.support, more), self._above_points)

    def _above_points(self, points: Array) -> Majorant:
        z = (points - self.mean) / self._root.item()
        t, v, q = cp.Variable(name="t"), cp.Variable(name="v"), cp.Variable(name="Q", nonneg=True)
        value = (
            t
            + self.covariance_scale * q
            + (self.mean_radius * cp.abs(v) if self.mean_radius else 0)
        )
        return Majorant(t + v * z + q * z**2, value, [])

    def derivation(self) -> list[Step]:
        walls = (
            ""
            if self.data.stated_support is None
            else "; each wall of the support adds a multiplier y"
        )
        return [
            Step(
                f"The worst case over z = L⁻¹(ξ − mean), where L Lᵀ is the covariance, with "
                f"ρ = {self.mean_radius:g} and γ = {self.covariance_scale:g}",
                "sup { E f  :  ‖E z‖ ≤ ρ,  E z zᵀ ⪯ γ I },   f = max_k a_kᵀz + b_k",
                r"\sup \{ \mathrm{E}\,f : \|\mathrm{E}\,z\| \le \rho,"
                r"\ \mathrm{E}\,z z^\top \preceq \gamma I \}, \quad f = \max_k\ a_k^\top z + b_k",
            ),
            Step(
                "Price the moments: find the cheapest quadratic that lies above the cost",
                "min t + ρ ‖v‖ + γ tr Q  subject to  t + vᵀz + zᵀQz ≥ f(z)  for all z",
                r"\min\ t + \rho \|v\| + \gamma \operatorname{tr} Q \quad \text{s.t.} \quad"
                r" t + v^\top z + z^\top Q z \ge f(z)",
            ),
            Step(
                f"For each piece that is one semidefinite constraint{walls}",
                "[ Q, (v − a_k) / 2 ;  (v − a_k)ᵀ / 2, t − b_k ] ⪰ 0",
                r"\begin{pmatrix} Q & (v - a_k)/2 \\ (v - a_k)^\top/2 & t - b_k \end{pmatrix}"
                r" \succeq 0",
            ),
        ]

    def __repr__(self) -> str:
        mean = np.array2string(self.mean, precision=4, threshold=6)
        fields = f"mean_radius={self.mean_radius:g}, covariance_scale={self.covariance_scale:g}"
        return f"MomentAmbiguity(mean={mean}, {fields})"


def _least_trace(vectors: Any, limits: Any) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return tr Q, and constraints that keep gᵀ Q⁻¹ g within its limit for each column g."""
    rank, count = vectors.shape
    size = min(count, rank)
    q = cp.Variable((size, size), symmetric=size > 1, name="Q" if rank <= count else None)
    if rank <= count:
        return cp.trace(q), _dominated(vectors, q, limits)
    # With few pieces, the transposed problem has the same value and smaller matrices.
    each = cp.Variable(rank)
    diagonal = cp.sum(cp.multiply(np.eye(size), q), axis=0)
    return cp.sum(each), [*_dominated(vectors.T, q, each), diagonal <= limits]


def _dominated(vectors: Any, matrix: cp.Variable, limits: Any) -> list[cp.Constraint]:
    """Return constraints that keep g' inv(matrix) g within its limit, for each column g."""
    size, count = vectors.shape
    room = cp.Variable(count)
    if size == 1:
        scale = matrix[0, 0]
        cone = cp.SOC(room + scale, cp.vstack([room - scale, 2 * vectors[0]]), axis=0)
        return [room <= limits, cone]
    corners, rows = cp.reshape(room, (1, count), order="F"), [room <= limits]
    if count > FEW_BLOCKS:  # CVXPY would compile all of the columns again for each one
        named = cp.Variable(vectors.shape)
        vectors, rows = named, [*rows, named == vectors]
    blocks = (
        cp.bmat([[matrix, vectors[:, k : k + 1]], [vectors[:, k : k + 1].T, corners[:, k : k + 1]]])
        for k in range(count)
    )
    return [*rows, *(block >> 0 for block in blocks)]


def _as_moments(mean: Any, covariance: Any, data: Observations) -> tuple[Array, Array]:
    """Return the mean and the covariance as arrays, in the order of the data's columns."""
    names, samples = data.columns, data.samples
    centre = np.squeeze(inputs.as_floats(columns.selected(mean, names, "mean"), "mean"))
    centre = centre.ravel() if data.matrix and centre.ndim > 1 else centre
    matrix = inputs.as_floats(columns.selected(covariance, names, "covariance"), "covariance")
    if frames.is_frame(covariance):
        # Rows with no labels of their own are in the order of the frame's columns.
        index, across = frames.row_labels(covariance), frames.column_labels(covariance) or ()
        down = across if index is None or columns.only_numbered(index, across) else index
        order = (
            columns.positions_in(down, names, "covariance") if len(down) == len(matrix) else None
        )
        matrix = matrix if order is None else matrix[order]
    matrix = np.squeeze(matrix)
    if (
        centre.ndim > 1
        or matrix.shape != 2 * centre.shape
        or (samples is not None and samples.shape[1:] != centre.shape)
    ):
        raise DataError(
            "mean and covariance must be two numbers, or of shapes (m,) and (m, m) for m columns; "
            f"got {centre.shape} and {matrix.shape}. For variances alone use np.diag."
        )
    return centre, matrix


def _root(covariance: Array) -> Array:
    """Return L with L L' = covariance and as few columns as its rank, in any units."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    safe = np.where(scale > 0, scale, NO_SPREAD)
    correlation = covariance / np.outer(safe, safe)
    roots, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if np.abs(correlation - correlation.T).max() > ASYMMETRY or roots[0] < -INDEFINITE:
        raise DataError(
            "covariance must be symmetric and positive semidefinite, but it is "
            + (
                f"indefinite: scaled to correlations, an eigenvalue is {roots[0]:.3g}."
                if roots[0] < -INDEFINITE
                else "not symmetric."
            )
            + " Check its entries, or pass the samples."
        )
    return scale[:, None] * vectors[:, roots > NO_VARIANCE] * np.sqrt(roots[roots > NO_VARIANCE])
