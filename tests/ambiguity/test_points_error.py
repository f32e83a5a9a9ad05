"""A band's points stand for an integral. Their error is small, or it is reported."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

import cvxdro as dro
from cvxdro.bands.cells import Cells, staggered
from tests.support import WIDE_KERNEL_BAND, flat_set, least_mean

SAMPLES = 250 * np.random.default_rng(2).beta(2, 5, 120)


def around(pdf, support):
    band = dro.FunctionBand(lambda t: 0.6 * pdf(t), lambda t: 1.4 * pdf(t), support=support)
    return dro.RandomVariable(dro.ConfidenceBandAmbiguity(band))


QUANTILES = stats.expon.ppf((np.arange(200_000) + 0.5) / 200_000)


def worst_of(costs):
    return 0.6 * costs.mean() + 0.4 * np.sort(costs)[len(costs) // 2 :].mean()


def worst_mean(quantile):
    """Within 40% of a density, the worst case moves 0.2 from its lower half to its upper half."""
    values = quantile((np.arange(200_000) + 0.5) / 200_000)
    return 0.3 * values[:100_000].mean() + 0.7 * values[100_000:].mean()


@pytest.mark.parametrize(
    ("law", "support"),
    [
        (stats.norm(123.4, 0.02), (0, 1000)),
        (stats.expon(scale=3), (0, 1e9)),
        (stats.lognorm(1.2), (0, 1e6)),
        (stats.laplace(0, 1e-3), (-1e4, 3e4)),
        (stats.beta(0.5, 0.6), (0, 1)),
    ],
)
def test_the_default_points_follow_the_mass_of_ones_own_band(law, support):
    value = dro.max_expectation(around(law.pdf, support)).value
    assert value == approx(worst_mean(law.ppf), abs=0.005 * law.std())


def test_a_period_that_lines_up_with_our_points_draws_a_warning_and_with_the_users_none():
    def ripple(ambiguity):
        return dro.RandomVariable(ambiguity).apply(lambda t: np.cos(1000 * np.pi * t) ** 2)

    with pytest.warns(dro.CvxdroWarning, match="1,000 points are too few"):
        least_mean(ripple(flat_set()) + cp.abs(cp.Variable())).solve()
    problem = least_mean(ripple(flat_set(n_points=1000)) + cp.abs(cp.Variable()))
    result = dro.solve(problem)
    assert result.value == approx(0, abs=1e-6)
    assert result.on_fresh_points().value == approx(0.5 + 0.5 / np.pi, abs=0.01)


@given(st.integers(1, 9), st.floats(0, 1, exclude_max=True))
def test_staggered_counts_stay_on_their_lattice_and_in_their_cells(count, shift):
    low = 0.5 * count * np.arange(20)
    cells = Cells(low, low, low + 0.5 * (count - 1), np.full(20, 0.5 * count), lattice=True)
    points = staggered(cells, shift)
    assert np.all((cells.low <= points) & (points <= cells.high) & (points % 0.5 == 0))


@pytest.mark.parametrize("mode", [50, 0, (40, 60)])
def test_uniform_points_have_the_bands_values_and_then_a_table_that_is_never_inside(mode):
    band = dro.ShapeRestrictedBand(
        SAMPLES, support=(0, 250), mode=mode, max_density=0.1, alpha=0.01
    )
    for size, slack in (700, 1e-9), (2500, 0.01):
        uniform = dro.ConfidenceBandAmbiguity(band, points="uniform", n_points=size)
        lower, upper = 250 / size * np.array(band.bounds(uniform.points[:300]))
        assert np.all(uniform.lower_mass[:300] <= lower + 1e-10)
        assert np.all(uniform.upper_mass[:300] >= upper - 1e-10)
        assert uniform.upper_mass[:300].sum() == approx(upper.sum(), rel=slack)
        explained = str(
            dro.explain(least_mean(cp.abs(cp.Variable() - dro.RandomVariable(uniform))))
        )
        assert ("never inside" in " ".join(explained.split())) == (size > 2000)


def test_a_certificate_that_cannot_settle_between_its_points_says_so():
    band = dro.ShapeRestrictedBand(40 * SAMPLES, support=(0, 10_000))
    waste = dro.RandomVariable(dro.UnimodalAmbiguity(band)).apply(lambda d: d % 0.25)
    with pytest.warns(dro.CvxdroWarning, match="did not settle"):
        certificate = dro.certify(least_mean(waste))
    assert certificate.value >= 0.125 and "settled" not in certificate.assumptions


@pytest.mark.filterwarnings("ignore:The set's .* points are too few")
@WIDE_KERNEL_BAND
def test_a_worst_case_in_a_corner_gets_a_safe_bound():
    band = dro.KDEBand(np.random.default_rng(0).normal(size=(300, 5)), support=(-6, 6))
    ambiguity = dro.ConfidenceBandAmbiguity(band)
    with pytest.warns(dro.CvxdroWarning, match="safe bound"):
        certificate = dro.certify(least_mean(cp.sum(dro.RandomVariable(ambiguity))))
    # The lower density has a mean near 0, and the free mass fits into a simplex at the top corner.
    free = 1 - ambiguity.lower_mass.sum()
    side = (120 * free / band.delta) ** (1 / 5)
    assert free * (30 - 5 / 6 * side) <= certificate.value <= free * 30 + 0.3


@WIDE_KERNEL_BAND
def test_a_certificate_in_two_columns_settles():
    band = dro.KDEBand(np.random.default_rng(0).normal(size=(500, 2)))
    problem = least_mean(cp.abs(cp.sum(dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)))))
    certificate = dro.certify(problem)
    assert "settled" in certificate.assumptions
    assert certificate.value == approx(certificate.estimate, rel=0.01)


def test_a_band_whose_own_period_is_that_of_equal_cells():
    outcome = around(lambda t: 1 + np.cos(2000 * np.pi * t), (0, 1))
    assert dro.max_expectation(outcome).value == approx(worst_mean(lambda p: p), abs=2e-3)


@WIDE_KERNEL_BAND
def test_a_kernel_band_that_fills_its_box_settles_in_three_columns():
    band = dro.KDEBand(np.random.default_rng(0).beta(3, 3, (300, 3)), support=(0, 1))
    problem = least_mean(cp.norm1(dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)) - 0.6))
    assert dro.certify(problem).value == approx(problem.solve(), rel=0.005)


@WIDE_KERNEL_BAND
def test_a_cost_that_arises_only_in_a_corner_that_no_point_reaches():
    band = dro.KDEBand(np.random.default_rng(0).beta(2, 2, (300, 4)), support=(0, 1))
    total = cp.sum(dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)))
    problem = least_mean(cp.abs(cp.Variable()) + 1e6 * cp.pos(total - 3.9))
    with pytest.warns(dro.CvxdroWarning, match="may be far higher"):
        problem.solve()
    with pytest.warns(dro.CvxdroWarning, match="safe bound"):
        certificate = dro.certify(problem)
    # The upper density is at least delta on the corner's simplex, whose mean excess is 0.1 / 5.
    assert certificate.value >= band.delta * 0.1**4 / 24 * 1e6 * 0.1 / 5


@WIDE_KERNEL_BAND
def test_a_users_function_is_tried_at_the_corners():
    band = dro.KDEBand(np.random.default_rng(0).beta(2, 2, (300, 4)), support=(0, 1))
    outcome = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band))
    problem = least_mean(outcome.apply(lambda rows: 1e6 * np.all(rows > 0.98, axis=1)))
    with pytest.warns(dro.CvxdroWarning, match="may be far higher"):
        problem.solve()
    with pytest.warns(dro.CvxdroWarning, match="did not settle"):
        assert dro.certify(problem).value >= band.delta * 0.02**4 * 1e6


SETS_ON_A_GRID = {
    "band": lambda **options: dro.ConfidenceBandAmbiguity(
        dro.ShapeRestrictedBand(SAMPLES, support=(0, 250), mode=50), **options
    ),
    "unimodal": lambda: dro.UnimodalAmbiguity(SAMPLES, support=(0, 250), mode=50),
    "CDF": lambda: dro.CDFBandAmbiguity(SAMPLES, support=(0, 250)),
    "KS": lambda: dro.KolmogorovSmirnovAmbiguity(SAMPLES, support=(0, 250)),
}


@pytest.mark.parametrize("name", SETS_ON_A_GRID)
def test_a_spike_that_every_point_misses_is_read_from_the_formula(name):
    xi, x = dro.RandomVariable(SETS_ON_A_GRID[name]()), cp.Variable()
    with pytest.warns(dro.CvxdroWarning, match="points are too few"):
        least_mean(cp.square(x) + xi + 1e10 * cp.pos(1e-4 - cp.abs(xi - 70.0123))).solve()
    # A cost that is neither convex nor concave, but has no spike, draws no warning.
    least_mean(cp.square(x) + cp.minimum(cp.abs(xi - 70), 30)).solve()


@pytest.mark.parametrize(("columns", "width"), [(2, 0.001), (4, 0.005), (6, 0.02)])
def test_points_follow_a_narrow_peak_in_several_columns(columns, width):
    def worst_first_column(count):
        def upper(points):
            return 1.1 + 0.6 * stats.norm.pdf(points.reshape(-1, count), 0.7, width).prod(axis=1)

        support = (np.zeros(count), np.ones(count)) if count > 1 else (0, 1)
        band = dro.FunctionBand(lambda points: 0.5, upper, support=support)
        xi = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band))
        return least_mean(cp.square(cp.Variable()) + (xi[0] if count > 1 else xi)).solve()

    # The free half of the mass fills the top of the support, and then the peak from its top down.
    line = (np.arange(400_000)[::-1] + 0.5) / 400_000
    room = (0.6 + 0.6 * stats.norm.pdf(line, 0.7, width)) / len(line)
    expected = 0.25 + line @ np.diff(np.minimum(np.r_[0, np.cumsum(room)], 0.5))
    assert [worst_first_column(columns), worst_first_column(1)] == approx([expected] * 2, abs=3e-4)


def test_sgd_draws_around_a_narrow_peak():
    law = stats.multivariate_normal([0.7, 0.2, 0.4], 0.01**2)
    xi, x = around(law.pdf, (np.zeros(3), np.ones(3))), cp.Variable(3)
    result = dro.solve(least_mean(cp.norm1(xi - x)), "sgd")
    assert result.decision[x] == approx(law.mean, abs=2e-3)


def test_a_hinge_beyond_the_samples_is_no_faster_than_a_light_tail():
    unimodal = dro.UnimodalAmbiguity(SAMPLES, support=(0, None), mode=50, tails="light")
    xi, x = dro.RandomVariable(unimodal), cp.Variable()
    shortage = dro.max_expectation(cp.pos(xi - x))
    assert cp.Problem(cp.Minimize(x), [shortage <= 0.01]).solve() > SAMPLES.max()
    assert shortage.value == approx(0.01, rel=1e-3)


def test_a_small_far_peak_is_found_beside_a_large_one():
    laws = [stats.multivariate_normal(np.full(5, c), w**2) for c, w in ((0.3, 0.06), (0.85, 0.01))]

    def pdf(points):
        return 0.95 * laws[0].pdf(points) + 0.05 * laws[1].pdf(points)

    xi = around(pdf, (np.zeros(5), np.ones(5)))
    # The worst case takes 1.4 times the far peak's mass, and nothing else gets there.
    assert dro.max_expectation(cp.pos(xi[0] - 0.7)).value == approx(0.07 * 0.15, rel=0.01)


def test_a_limit_holds_to_within_a_grid_s_error_and_no_more():
    band, x = flat_set().band, cp.Variable()

    def solved(**options):
        band.guarantee, band.alpha = "finite-sample", 0.1
        xi = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, **options))
        problem = cp.Problem(cp.Minimize(x), [dro.max_expectation(cp.pos(xi - x)) <= 0.03])
        problem.solve()
        return problem

    on_a_grid = solved()  # 1.5 (1 − x)² / 2 is 0.03 at x = 0.8
    assert "1 of its 1" in repr(found := dro.certify(on_a_grid)) and "to within" in repr(found)
    x.value = 0.7995
    assert not dro.certify(on_a_grid).constraints[0]["holds"]
    for seed in range(6):
        found = dro.certify(solved(points="uniform", n_points=2000, seed=seed))
        assert found.constraints[0]["holds"] == (x.value >= 0.8)


def test_the_fine_points_keep_the_mass_that_can_sit_at_an_uncapped_mode():
    rows = np.random.default_rng(0).exponential(2, 100).clip(max=14)
    band = dro.ShapeRestrictedBand(rows, support=(0, 15), mode=0)
    xi = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, points="uniform", n_points=50))
    result = dro.solve(least_mean(cp.square(cp.Variable()) + cp.inv_pos(xi + 0.2)))
    # The cost is highest at the mode, which takes all that the lower density leaves.
    line = (np.arange(1500) + 0.5) / 100
    lower = band.bounds(line)[0] / 100
    expected = lower @ (1 / (line + 0.2)) + (1 - lower.sum()) / 0.2
    assert result.on_fresh_points(repeats=2).value == approx(expected, rel=0.005)


def test_sgd_warns_if_its_fine_points_are_too_few():
    xi, x = (
        dro.RandomVariable(flat_set(support=(np.zeros(7), np.ones(7)), n_points=50)),
        cp.Variable(),
    )
    problem = cp.Problem(cp.Minimize(x), [dro.max_expectation(cp.pos(cp.sum(xi) - x)) <= 1e-3])
    with pytest.warns(dro.CvxdroWarning, match="judged on 8,192 points"):
        problem.solve(method="sgd")


@pytest.mark.parametrize("options", [{}, {"max_density": 0.03}])
def test_the_default_grid_is_near_the_exact_band_beside_unknown_modes(options):
    samples = np.random.default_rng(0).triangular(0, 30, 100, 100)
    band = dro.ShapeRestrictedBand(samples, support=(0, 100), **options)
    demand, points = (
        dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)),
        np.arange(0.05, 100, 0.1),
    )
    lower, upper = (0.1 * side for side in band.bounds(points))
    for stock in np.quantile(samples, [0.9, 0.98]):
        bounds = np.c_[lower, np.minimum(upper, 1)]
        exact = -optimize.linprog(
            -np.maximum(points - stock, 0), A_eq=np.ones((1, 1000)), b_eq=[1], bounds=bounds
        ).fun
        assert dro.max_expectation(cp.pos(demand - stock)).value == approx(exact, rel=0.02)


def test_a_limit_that_sgd_meets_on_the_integral_is_certified():
    band = dro.ShapeRestrictedBand(SAMPLES, support=(0, 250), mode=50)
    demand, x = (
        dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, points="uniform")),
        cp.Variable(),
    )
    problem = cp.Problem(cp.Minimize(x), [dro.max_expectation(cp.pos(demand - x)) <= 10])
    problem.solve(method="sgd")
    assert dro.certify(problem).constraints[0]["holds"]
    x.value = x.value - 2
    assert not dro.certify(problem).constraints[0]["holds"]


@WIDE_KERNEL_BAND
def test_a_limit_that_is_met_on_the_default_points_of_two_columns_is_certified():
    band = dro.KDEBand(np.random.default_rng(0).beta(3, 3, (300, 2)), support=(0, 1))
    use, x = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.sqrt(x))), [dro.max_expectation(use @ x) <= 1])
    problem.solve()
    assert dro.certify(problem).constraints[0]["holds"]
    x.value = 1.01 * x.value
    assert not dro.certify(problem).constraints[0]["holds"]


@pytest.mark.parametrize(("method", "top"), [("saa", 100), ("bundle", 1e5), ("sgd", 1e4)])
def test_points_with_no_mass_widen_no_tolerance(method, top):
    delay, x = around(stats.expon.pdf, (0, top)), cp.Variable(bounds=[0, 100])
    mean = optimize.minimize_scalar(lambda x: worst_of((QUANTILES - x) ** 2), bounds=(0, 3)).fun
    assert least_mean(cp.square(x - delay)).solve(method=method) == approx(mean, rel=5e-3)
    # Only the upper density counts beyond x, where the integral of the square is 2 exp(-x).
    late = dro.max_expectation(cp.square(cp.pos(delay - x)))
    least = cp.Problem(cp.Minimize(x), [late <= 0.1]).solve(method=method)
    assert least == approx(np.log(28), rel=5e-3)


def test_a_light_tail_s_far_costs_excuse_no_violation():
    samples = np.random.default_rng(0).exponential(size=500)
    band = dro.ShapeRestrictedBand(samples, support=(0, None), mode=0, tails="light")
    delay, x = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)), cp.Variable(value=6.4)
    late = dro.max_expectation(cp.square(cp.pos(delay - x)))
    problem = cp.Problem(cp.Minimize(x), [late <= 0.95 * late.value])
    assert not dro.certify(problem).constraints[0]["holds"]


def test_algorithm_3_says_when_the_upper_density_has_no_bound():
    demand = dro.ConfidenceBandAmbiguity(dro.ShapeRestrictedBand(SAMPLES, support=(0, 250)))
    problem = least_mean(cp.abs(dro.RandomVariable(demand) - cp.Variable()))
    with pytest.warns(dro.CvxdroWarning, match="max_density"):
        problem.solve(method="sgd", step="published", tol=0, max_iters=50)

    def one_step(oracle):
        g_x, _ = oracle.sample(oracle.start, 0.0, np.random.default_rng(0), 8)
        return oracle.start - g_x

    with pytest.warns(dro.CvxdroWarning) as caught:
        problem.solve(method=one_step)
    assert any("max_density" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("side", [1, -1])
def test_a_far_tail_keeps_its_mass_under_a_steep_cost(side):
    xi = around(lambda t: np.exp(-side * t), sorted([0, 50 * side]))
    # The worst density is 0.6 exp(−t) up to the median, and 1.4 exp(−t) beyond it.
    at_the_median = 2**-0.1
    exact = 6 * (1 - at_the_median) + 14 * (at_the_median - np.exp(-5))
    assert dro.max_expectation(cp.exp(0.9 * side * xi)).value == approx(exact, rel=1e-3)


@pytest.mark.parametrize("peak", [27.0, 27.3, 27.9, 31.0])
def test_a_peak_in_the_cell_of_a_low_point_is_noticed(peak):
    ambiguity = dro.KolmogorovSmirnovAmbiguity(np.linspace(5, 20, 60), support=(0, 1000))
    cost = cp.exp(-cp.square(dro.RandomVariable(ambiguity) - peak))
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cost)))
    with pytest.warns(dro.CvxdroWarning, match="points are too few"):
        problem.solve()
        assert dro.certify(problem).value == approx(ambiguity.radius, rel=0.01)
