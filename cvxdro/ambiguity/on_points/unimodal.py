"""The unimodal densities that meet a band's bounds on the masses of intervals."""

from functools import cached_property
from itertools import compress
from typing import Any

from cvxdro.ambiguity.abilities import fresh_copy
from cvxdro.ambiguity.base import Step, frozen
from cvxdro.ambiguity.coverage import Coverage
from cvxdro.ambiguity.distribution import Distribution, on_cells_of
from cvxdro.ambiguity.polyhedral import DEFAULT_CELLS, MAX_CELLS, PolyhedralAmbiguity
from cvxdro.bands.base import Band
from cvxdro.bands.cells import Cells
from cvxdro.bands.shape.rejection import HEAVY_TAIL
from cvxdro.bands.shape_restricted import BudgetBand, ShapeRestrictedBand
from cvxdro.errors import DataError, EmptyAmbiguityError, shorten
from cvxdro.inputs import Array, as_count
from cvxdro.inputs.recipe import remembers_its_options


class UnimodalAmbiguity(PolyhedralAmbiguity):
    """The densities that rise to one mode and then fall, and that fit the samples of one column.

    The set holds the true density with probability 1 − `alpha`, whatever the number of samples.
    Built from samples, it has one budget for the deviations of all ranks, which usually gives a
    lower certificate for an expected cost. Built from a band, each rank has bounds of its own,
    which is better for a service level, for regret, and for a support far beyond the samples.

    Parameters
    ----------
    samples : array of shape (N,), or ShapeRestrictedBand
        Independent observations of the outcome, or a band that was built from them.
    support : (low, high)
        What the outcome can be, from what you know. It is needed with samples.
    mode : float or (low, high), optional
        Where the density peaks. By default it may be anywhere that the samples allow.
    alpha : float, default 0.1
        The chance that the set misses the true density.
    n_points : int, optional
        No cell is wider than the support over `n_points`, which is 200 by default. Cells are finer
        among the samples, so there are more points than this.
    band : ShapeRestrictedBand, optional
        The band by name, in place of `samples`.
    **options
        `max_density`, `resolution`, `point_masses`, `censored`, `tails`, `group_size`, `seed` and
        `solver`, as for `ShapeRestrictedBand`.

    Attributes
    ----------
    band : ShapeRestrictedBand
        The least and the greatest height of these densities at each point.

    See Also
    --------
    ConfidenceBandAmbiguity : Every density inside a band, unimodal or not.
    CDFBandAmbiguity : Assumes no shape.

    Examples
    --------
    >>> import numpy as np, cvxdro as dro
    >>> samples = 250 * np.random.default_rng(0).beta(5, 2, 200)
    >>> dro.UnimodalAmbiguity(samples, support=(0, 250)).guarantee
    'finite-sample'
    """

    cells: Cells

    @remembers_its_options
    def __init__(
        self,
        samples: Any = None,
        *,
        support: Any = None,
        mode: float | tuple[float, float] | None = None,
        alpha: float | None = None,
        n_points: int | None = None,
        band: Any = None,
        **options: Any,
    ) -> None:
        stated = {"support": support, "mode": mode, "alpha": alpha}
        options |= {name: value for name, value in stated.items() if value is not None}
        if (samples is None) == (band is None):
            raise DataError("UnimodalAmbiguity takes either samples and a support, or a band.")
        band = _band_from(samples if band is None else band, options)
        self.band, self.support = band, band.support
        self.data, self.coverage = band.data, Coverage.of(band)
        self.has_default_points = n_points is None
        self._size = (
            DEFAULT_CELLS if n_points is None else as_count(n_points, "n_points", 1, MAX_CELLS)
        )
        self._cut_at(band.densities.known.grid(band.densities.edges, self._size))

    def _cut_at(self, cuts: Array) -> None:
        coarse = self.band.densities
        fine, self.all_cases = coarse.refined(cuts)
        self.polytope, self._edges = fine.polytope, fine.edges
        if any(coarse.known.hazards):  # finer cells ask more of a light tail
            self.all_cases = list(compress(self.all_cases, self.polytope.fits(self.all_cases)))
            if not self.all_cases:
                raise EmptyAmbiguityError(f"The data reject {HEAVY_TAIL}")
        self.first_cases = {self.all_cases[len(self.all_cases) // 2]}
        self.cells = self.band.cells(fine.edges)
        self.points = frozen(self.cells.points)

    def split(self, counts: Array) -> "UnimodalAmbiguity":
        finer = fresh_copy(self)
        finer._cut_at(self.band.split(self._edges, counts))
        return finer

    def distribution(self, probabilities: Array) -> Distribution:
        return on_cells_of(self.band, self.cells, probabilities)

    @cached_property
    def _refined(self) -> "UnimodalAmbiguity":
        return UnimodalAmbiguity(self.band, n_points=max(self._size, 4 * DEFAULT_CELLS))

    def refined(self) -> "UnimodalAmbiguity":
        return self._refined

    def derivation(self) -> list[Step]:
        budget = Step(
            "With U_j = P(I_j), the deviations also share one budget. Each ρ_j is convex and "
            "piecewise linear, so this is a few more rows of A_k, with variables of their own",
            "Σ_j w_j ρ_j(U_j) ≤ c",
            r"\sum_j w_j\,\rho_j(U_j) \le c",
        )
        return [
            Step(
                f"The worst case over unimodal densities, with {len(self.band.intervals)} bounds "
                "on the masses of intervals",
                "sup { ∫ f p  :  p unimodal,  c⁻_j ≤ P(I_j) ≤ c⁺_j,  ∫ p = 1 }",
                r"\sup \Big\{ \int f\,p \;:\; p \text{ unimodal},"
                r"\ c_j^- \le \int_{I_j} p \le c_j^+,\ \int p = 1 \Big\}",
            ),
            *([budget] if self.band.densities.known.budget else []),
            Step(
                f"On {len(self.points):,} cells this is a linear program for each place k of the "
                f"mode; {len(self.all_cases)} of them cover the modes that fit",
                "max over k of  max { fᵀp  :  A_k p ≤ c,  Σ p = 1,  p ≥ 0 }",
                r"\max_k\ \max \{ f^\top p : A_k p \le c,\ \mathbf{1}^\top p = 1,\ p \ge 0 \}",
            ),
            Step(
                "Their duals, with λ_k the price of Σ p = 1, are in DCP form",
                "min t  subject to  t ≥ λ_k + cᵀy_k,  f ≤ λ_k + A_kᵀ y_k,  y_k ≥ 0  for each k",
                r"\min\ t \quad \text{s.t.} \quad t \ge \lambda_k + c^\top y_k,"
                r"\ f \le \lambda_k + A_k^\top y_k,\ y_k \ge 0 \quad \forall k",
            ),
        ]

    def __repr__(self) -> str:
        return f"UnimodalAmbiguity({len(self.band.samples)} samples, {len(self.points)} cells)"


def _band_from(given: Any, options: dict[str, Any]) -> ShapeRestrictedBand:
    if not isinstance(given, Band):
        if "support" not in options:
            raise DataError(
                "With samples, UnimodalAmbiguity needs support=(low, high): what the outcome can "
                "be, from what you know. Or pass it a ShapeRestrictedBand."
            )
        return BudgetBand(given, **options)
    if not isinstance(given, ShapeRestrictedBand):
        raise DataError(
            f"UnimodalAmbiguity takes samples or a ShapeRestrictedBand, got "
            f"{shorten(repr(given), 60)}. For any other band use ConfidenceBandAmbiguity."
        )
    if options:
        raise DataError(
            f"The band has its own settings, so {', '.join(options)} would be ignored. Pass them "
            "to the band, or pass samples in place of the band."
        )
    return given
