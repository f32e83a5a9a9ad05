"""A band around a kernel density estimate, in any dimension."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.bands.base import Band, warn_of_ties, warn_uninformative
from cvxdro.bands.kernel import kde_width, mirrors
from cvxdro.bands.kernel.kernels import KERNELS, NEGLIGIBLE_MASS, KernelSum
from cvxdro.errors import DataError, shorten, warn
from cvxdro.inputs import Array, Support
from cvxdro.inputs.columns import selected
from cvxdro.inputs.observations import observed
from cvxdro.inputs.order import warn_if_dependent
from cvxdro.inputs.recipe import remembers_its_options

MAX_SAMPLES = 100_000
MAX_DIMENSION = 100
LOG_FLOAT_RANGE = 700.0
OUTSKIRTS, OUTSKIRT_DRAWS = 0.01, 500  # a share of the mass, and the draws that find it


class KDEBand(Band):
    """A kernel density estimate plus and minus delta.

    Only delta="theory" has a finite-sample guarantee, and it is too wide to use at practical
    sizes. The bootstrap covers the *smoothed* density, and only as the sample grows.

    With the bootstrap, the kernels are reflected at each end that you state, so the estimate does
    not sag there. With any other `delta` it is the plain sum (18) of Chen, Lin and Xu.

    Parameters
    ----------
    samples : array of shape (N,) or (N, m)
        Independent observations, one in each row.
    support : (low, high), optional
        An end that is left out, None or infinite is guessed: it is the last sample plus the
        kernel's reach. The guess is one more assumption.
    kernel : {"gaussian", "boxcar", "exponential", "tricube", "triangular", "epanechnikov"}
        The shape of the bump that each sample adds.
    bandwidth : float or array of shape (m,), optional
        By default, a rule of thumb that follows each column's spread.
    delta : "bootstrap", "theory" or float
        The band's half width, or how to find it.
    alpha : float
        The chance that the band misses. A numeric delta ignores it.
    holder : (C, rho), optional
        For "theory": ``|p(s) - p(t)| <= C |s - t|^rho``, across the support's edge too.
    max_density : float, optional
        For "theory": a bound on the density.
    seed : int
        Makes the random draws repeatable.

    See Also
    --------
    ShapeRestrictedBand : A finite-sample band for one column.

    References
    ----------
    H. Jiang, "Uniform convergence rates for kernel density estimation", ICML 2017.

    Examples
    --------
    >>> import numpy as np, cvxdro as dro
    >>> samples = np.random.default_rng(0).normal(size=(500, 2))
    >>> dro.KDEBand(samples).guarantee
    'asymptotic'
    """

    samples: Array
    alpha: float

    @remembers_its_options
    def __init__(
        self,
        samples: ArrayLike,
        *,
        support: Support | None = None,
        kernel: str = "gaussian",
        bandwidth: ArrayLike | None = None,
        delta: float | str = "bootstrap",
        alpha: float = 0.1,
        holder: tuple[float, float] | None = None,
        max_density: float | None = None,
        seed: int = 0,
    ) -> None:
        self.samples, data = observed(samples, must_vary=True)
        self.columns, self.matrix = data.columns, data.matrix
        # A constant column, such as cash, keeps its value. The density is over the others.
        self._varying = np.atleast_1d(np.ptp(self.samples, axis=0) > 0)
        table = _checked_table(self.samples, self._varying)
        n, m = table.shape
        self.kernel = inputs.as_choice(kernel, "kernel", KERNELS)
        self._kernel = KERNELS[kernel]
        self.alpha = inputs.as_alpha(alpha)
        rng = np.random.default_rng(inputs.as_seed(seed))
        if isinstance(delta, str):
            inputs.as_choice(delta, "delta, if not a number,", ("bootstrap", "theory"))
        max_density = None if inputs.is_unlimited(max_density) else max_density
        smoothness = _checked_smoothness(delta, holder, max_density)

        given = bandwidth is not None
        if bandwidth is None and smoothness:
            bandwidth = kde_width.theory_bandwidth(n, m, self.alpha, smoothness[0][1])
        elif bandwidth is None:
            bandwidth = kde_width.rule_of_thumb(table, self._kernel)
        self.bandwidth = _checked_bandwidth(
            selected(bandwidth, self.columns, "bandwidth") if given else bandwidth, self._varying
        )
        self._scale = np.broadcast_to(self.bandwidth, (m,))
        self._origin = table.mean(axis=0)
        # Densities stay in logarithms: h^m leaves the range of a float in many dimensions.
        self._log_unit = self._kernel.log_peak(m) - np.log(n) - np.log(self._scale).sum()

        self.mass_inside = 1.0
        reach = self._widened(self._kernel.reach(m) * self._scale[None])[0]
        low, high = self.samples.min(axis=0) - reach, self.samples.max(axis=0) + reach
        self._stated, guessed = None, True
        ends = np.repeat([[-np.inf], [np.inf]], m, axis=1)  # where the kernels are reflected
        if support is not None:
            self._stated = data.box(support, allow_infinite=True)
            stated = np.reshape(self._stated, (2, -1))
            guessed = bool(np.any(self._varying & np.isinf(stated)))
            low, high = np.where(self._varying & np.isfinite(stated), stated, np.c_[low, high].T)
            if delta == "bootstrap":
                ends = stated[:, self._varying]
        self.support = inputs.as_support((low, high))
        centres = self._standardise(self.samples)
        self._sum = KernelSum(self._kernel, centres, (ends - self._origin) / self._scale)
        self._mirrors = np.where(self._sum.mirrored, ends, [[-np.inf], [np.inf]])
        if support is not None:
            self._measure_mass_inside(rng)

        probes = self._probes(rng)
        peak = self._sum(probes).max()
        if smoothness:
            self._set_theory_delta(*smoothness, stated_support=not guessed)
        elif delta == "bootstrap":
            deviation = kde_width.bootstrap_deviation(self._sum, probes, self.alpha, rng)
            # Very wide kernels fold to a flat estimate with no noise, but far images are left out.
            deviation = max(deviation, 2 * m * NEGLIGIBLE_MASS * peak)
            self._set_delta(self._log_unit + _log(deviation), "asymptotic")
            self.assumptions = "the density is the kernel-smoothed one, which is what it covers"
            self.assumptions += self._reflection()
        else:
            self._set_delta(_log(inputs.as_positive(delta, "delta", allow_zero=True)), "none")
            self.delta = float(delta)
            self.assumptions = "the true density is within your delta of the estimate"
        if not self._varying.all():
            self.assumptions += "; a column that was constant stays so"
        if guessed:
            self.assumptions += "; no outcome lies outside the support guessed from the samples"
        if self.guarantee != "none":
            self.dependence = warn_if_dependent(self.samples)
            warn_of_ties(self.samples, "KDEBand")
        log_peak = self._log_unit + _log(peak)
        if self._log_delta >= log_peak:
            remedy = "Use more samples, a wider bandwidth, or a smaller delta of your own."
            warn_uninformative(_show(self._log_delta), _show(log_peak), remedy)

    @property
    def stated_support(self) -> Support | None:
        return self._stated

    def _set_delta(self, log_delta: float, guarantee: str) -> None:
        self._log_delta, self.guarantee = log_delta, guarantee
        with np.errstate(over="ignore"):
            self.delta = float(np.exp(log_delta))

    def _set_theory_delta(
        self, holder: tuple[float, float], max_density: float, *, stated_support: bool
    ) -> None:
        if np.ptp(self._scale) > 0:
            raise DataError(
                f'delta="theory" needs one bandwidth for all columns, got {shorten(self._scale)}. '
                "Rescale the columns and pass a number."
            )
        n, m = self._sum.centres.shape
        constants = kde_width.theory_log_constants(self._kernel, m, holder, max_density)
        log_delta = kde_width.theory_log_delta(
            constants, n, m, self._scale[0], self.alpha, holder[1]
        )
        self._set_delta(log_delta, "finite-sample")
        self.assumptions = (
            f"the density is ({holder[0]:g}, {holder[1]:g})-Hölder everywhere, across the "
            f"support's edge too, and at most {max_density:g}"
        )
        if not stated_support:
            warn(
                "The finite-sample guarantee assumes that the support holds every outcome, and "
                "this one was guessed from the samples. Pass support=(low, high)."
            )

    def _reflection(self) -> str:
        """Return what the assumptions say of the stated ends."""
        cut_off = np.flatnonzero(self._varying)[~self._sum.mirrored]
        if not np.isfinite(self._mirrors).any():
            return "; the kernels are cut off at the stated ends" if cut_off.size else ""
        but = f", but cut off in the columns at {cut_off.tolist()}" if cut_off.size else ""
        return f"; the kernels are reflected at the stated ends{but}"

    def _measure_mass_inside(self, rng: np.random.Generator) -> None:
        n = len(self.samples)
        draws = self.draw(rng, n * -(-50_000 // n))
        self.mass_inside = float(inputs.within(draws, self.support).mean())
        if self.mass_inside >= 0.95:
            return
        if self._sum.mirrored.all():
            remedy = (
                'Use delta="bootstrap", which reflects the kernels there, or a smaller bandwidth, '
                "or transform the data (with a logarithm, say)."
            )
        else:
            remedy = (
                "Reflecting them would take too many copies of the samples. Use a smaller "
                'bandwidth, and in many columns kernel="gaussian", which needs the fewest.'
            )
        warn(
            f"The support cuts off {1 - self.mass_inside:.0%} of the kernels' mass, so the "
            "estimate is too low near its edge and the band may miss the density there. " + remedy
        )

    def _probes(self, rng: np.random.Generator) -> Array:
        """Return points where the estimate is highest and noisiest: at samples and around them.

        Each mirror that a point lies on doubles its variance, so they are also moved to the nearby
        ends. Steps of many lengths reach the faces as well as the corners.
        """
        n = len(self.samples)
        points = np.concatenate([self.samples[rng.permutation(n)[:500]], self.draw(rng, 1000)])
        probes = self._standardise(points[inputs.within(points, self.support)])
        steps = np.linspace(0, 4 * self._kernel.deviation(probes.shape[1]), len(probes))[:, None]
        ends = (self._mirrors - self._origin) / self._scale
        return np.concatenate([probes, mirrors.moved_to_ends(probes, ends, steps)])

    def _standardise(self, points: Array) -> Array:
        return (points.reshape(len(points), -1)[:, self._varying] - self._origin) / self._scale

    def _widened(self, offsets: Array) -> Array:
        """Return offsets in the columns that vary, as rows of outcomes."""
        rows = np.zeros((len(offsets), len(self._varying)))
        rows[:, self._varying] = offsets
        return rows.reshape(len(offsets), *self.samples.shape[1:])

    @cached_property
    def log_height_of_the_outskirts(self) -> float:
        """The estimate is lower than this only far from the samples, on 1% of its own mass."""
        draws = self.draw(np.random.default_rng(0), OUTSKIRT_DRAWS)
        return float(np.quantile(self.log_estimate(draws), OUTSKIRTS, method="higher"))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Return points from the estimate, with an equal number from each kernel."""
        n, m = self._sum.centres.shape
        turns = np.tile(np.arange(n), (-(-size // n), 1))
        owners = rng.permuted(turns, axis=1).ravel()[:size]
        offsets = self._kernel.draw(rng, size, m) * self._scale
        points = self.samples[owners].reshape(size, len(self._varying))
        points[:, self._varying] = mirrors.folded(points[:, self._varying] + offsets, self._mirrors)
        return points.reshape(size, *self.samples.shape[1:])

    def log_estimate(self, points: Array) -> Array:
        """Return the logarithm of the density that `draw` has, at points in the support."""
        return self._log_unit + _log(self._sum(self._standardise(points)))

    def masses_around(self, log_estimate: Array, log_weight: Array | float) -> tuple[Array, Array]:
        """Return the band times quadrature weights, for an estimate already in hand."""
        centre, width = (
            np.exp(np.minimum(log + log_weight, LOG_FLOAT_RANGE))
            for log in (log_estimate, self._log_delta)
        )
        return np.maximum(centre - width, 0.0), centre + width

    def masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        return self.masses_around(self.log_estimate(points), log_weight)

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        log_height = max(self._log_unit + np.log(len(self.samples)), self._log_delta)
        if abs(log_height) > LOG_FLOAT_RANGE:
            raise DataError(
                f"The densities are about {_show(log_height)}, outside the range of a float. "
                "Rescale the columns to read them; ConfidenceBandAmbiguity works as it is."
            )
        return self.masses(points, 0.0)

    def _details(self) -> list[str]:
        return [f"kernel={self.kernel!r}", f"delta={_show(self._log_delta)}"]


def _log(value: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.log(value)


def _show(log_value: float) -> str:
    if np.isfinite(log_value) and abs(log_value) > LOG_FLOAT_RANGE:
        return f"1e{log_value / np.log(10):.0f}"
    return f"{np.exp(log_value):.3g}"


def _checked_table(samples: Array, varying: Array) -> Array:
    table = samples.reshape(len(samples), -1)
    if len(table) > MAX_SAMPLES or table.shape[1] > MAX_DIMENSION:
        raise DataError(
            f"KDEBand takes at most {MAX_SAMPLES:,} rows and {MAX_DIMENSION} columns, but samples "
            f"has shape {table.shape}. Pass a subset, one row an observation."
        )
    seen: dict[bytes, int] = {}
    for index, column in enumerate(table.T):
        twin = seen.setdefault(column.tobytes(), index)
        if twin != index and varying[index]:
            raise DataError(
                f"Columns {twin} and {index} of samples are identical, so they have no joint "
                "density. Drop one, and use the other twice in the cost."
            )
    return table[:, varying]


def _checked_bandwidth(bandwidth: ArrayLike, varying: Array) -> Any:
    widths, m = inputs.as_floats(bandwidth, "bandwidth"), int(varying.sum())
    widths = widths[varying] if widths.shape == varying.shape else widths
    if widths.shape not in ((), (m,)) or np.any(widths <= 0):
        raise DataError(
            f"bandwidth must be a positive number, or {len(varying)} of them, one for each column; "
            f"got {shorten(bandwidth)}."
        )
    return widths.item() if widths.size == 1 else widths


def _checked_smoothness(
    delta: float | str, holder: Any, max_density: float | None
) -> tuple[tuple[float, float], float] | None:
    if not (isinstance(delta, str) and delta == "theory"):
        if holder is not None or max_density is not None:
            raise DataError('holder and max_density apply to delta="theory" alone. Leave them out.')
        return None
    if holder is None or max_density is None or np.shape(holder) != (2,):
        raise DataError(
            'delta="theory" needs holder=(C, rho) and max_density, '
            f"got holder={holder!r} and max_density={max_density!r}."
        )
    constant, exponent = (inputs.as_positive(value, "holder") for value in holder)
    if exponent > 1:
        raise DataError(f"holder=(C, rho) needs 0 < rho <= 1, got rho={exponent:g}.")
    return (constant, exponent), inputs.as_positive(max_density, "max_density")
