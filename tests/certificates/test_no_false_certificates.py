"""Each test is a kind of certificate that would be false, needlessly loose or wrongly refused."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.certificates.dirichlet import upper_bound
from examples.benchmarks import random_certificates
from tests.support import COLUMN_SETS, least_mean, outcome

UNIFORM = np.random.default_rng(0).random(400)


def mean_of(rows):
    return least_mean(cp.sum(outcome(rows)))


@pytest.mark.parametrize("seed", [*range(36), 317])
def test_a_random_certificate_is_not_false(seed):
    *_, verdict, detail = random_certificates.check(seed)
    assert verdict not in ("false", "refused"), detail


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_constraint_is_judged_in_its_own_units(scale):
    demand, order = outcome(UNIFORM[:30]), cp.Variable(value=0.5)
    short = dro.max_expectation(cp.pos(demand - order))
    problem = least_mean(scale * cp.abs(demand - order), short <= 0.01, short <= 0.2)
    found = dro.certify(problem, UNIFORM[30:], support=(0, 1))
    assert list(found.constraints["holds"]) == [False, True]


@pytest.mark.parametrize(
    "rows", [lambda x, y: [1e-9 * x[0] <= 0, y >= 0], lambda x, y: [x <= np.array([0.5, 1e9])]]
)
def test_a_large_entry_does_not_excuse_a_small_one(rows):
    x, y = cp.Variable(2, value=[1.0, 2.0]), cp.Variable(value=1e9)
    with pytest.raises(dro.ModelError, match="breaks"):
        dro.certify(least_mean(outcome(), *rows(x, y)), UNIFORM, support=(0, 9))


def test_a_set_s_own_certificate_checks_subject_to():
    demand = dro.RandomVariable(dro.CDFBandAmbiguity(UNIFORM, support=(0, 1)))
    order = cp.Variable(value=0.9)
    with pytest.raises(dro.ModelError, match="breaks"):
        dro.certify(cp.Problem(cp.Minimize(dro.max_expectation(order, [order >= demand]))))


def test_a_bound_outside_an_atom_s_domain_is_infinite():
    problem = cp.Problem(cp.Minimize(cp.inv_pos(dro.min_expectation(outcome([0.2, 0.3])))))
    assert dro.certify(problem, 2 * UNIFORM[:9] - 0.9, support=(-1, 2)).value == np.inf


def test_the_highest_cost_of_an_odd_power():
    found = dro.certify(least_mean(-(outcome([0.1, 0.2]) ** 3)), UNIFORM, support=(-10, 1))
    assert found.value == approx(upper_bound(-(UNIFORM**3), 1000, 0.1))
    inside = dro.RandomVariable(dro.WassersteinAmbiguity([0.0], radius=1, support=(-2, 1.5)))
    with pytest.raises(dro.ModelError):  # its peak, at -1, is at no corner
        dro.max_over_support(inside**3 - 3 * inside)


def test_a_row_above_the_highest_cost_is_a_fault(monkeypatch):
    monkeypatch.setattr("cvxdro.evaluation.highest.highest", lambda *unused: 0.5)
    with pytest.raises(dro.ModelError, match="fault"):
        dro.certify(mean_of([0.1, 0.2]), UNIFORM, support=(0, 1))


def test_a_small_slope_towards_an_open_end_counts():
    rows = UNIFORM.reshape(-1, 2) * [1, 1e9]
    for slopes in (np.array([1, 1e-9]), cp.Variable(2, value=[1, 1e-9])):
        with pytest.raises(dro.DataError, match="max_cost"):
            dro.certify(least_mean(outcome(rows[:9]) @ slopes), rows[9:], support=(0, [1, None]))


def test_max_cost_covers_the_fitted_rows_and_alpha_is_kept():
    with pytest.raises(dro.DataError, match="Fitted row 1"):
        dro.certify(mean_of([1.0, 500.0]), UNIFORM, max_cost=5)
    first, second = (
        dro.RandomVariable(dro.CDFBandAmbiguity(UNIFORM, support=(0, 1))) for _ in "ab"
    )
    with pytest.raises(dro.DataError, match="alpha=0.2"):
        dro.certify(least_mean(first + second), alpha=0.1)


@pytest.mark.parametrize("declare", [*COLUMN_SETS.values(), dro.KolmogorovSmirnovAmbiguity])
def test_an_inferred_step_keeps_the_stated_ends(declare):
    crates = 12 * np.random.default_rng(1).binomial(6, 0.5, 60) + 12
    assert declare(crates, support=(5, 100)).points[[0, -1]] == approx([5, 100])
    assert declare(crates, support=(5, 100), resolution=12).points[[0, -1]] == approx([12, 96])


def test_one_sample_on_an_end_is_a_point_mass():
    band = dro.ShapeRestrictedBand(np.r_[0, 50 + 100 * UNIFORM[:79]], support=(0, 150))
    failed = cp.pos(1 - dro.RandomVariable(dro.UnimodalAmbiguity(band)))
    assert dro.certify(least_mean(failed)).value > 1 / 80


def test_assumptions_that_the_samples_contradict():
    with pytest.warns(dro.CvxdroWarning, match="heavier"):
        claims = np.r_[np.random.default_rng(0).exponential(1, 199), 25]
        dro.CDFBandAmbiguity(claims, support=(0, None), tails="light")
    with pytest.warns(dro.CvxdroWarning, match="contradict lipschitz"):
        halved = np.random.default_rng(0).random(5000) / 2
        dro.ConfidenceBandAmbiguity(
            dro.HistogramBand(halved, support=(0, 1), lipschitz=0.5, bins=4)
        )


def test_a_capped_cost_under_a_light_tail():
    sizes = np.random.default_rng(3).normal(50, 5, 200)
    size = dro.RandomVariable(dro.CDFBandAmbiguity(sizes, support=(0, None), tails="light"))
    far = size.ambiguity.support[1] - 5
    assert 0 < dro.certify(least_mean(cp.minimum(cp.pos(size - far), 1000))).value < 1e-3


def test_cvar_s_threshold_follows_the_weights():
    values, chances = np.arange(11.0), 0.5 ** np.arange(11)
    loss = dro.RandomVariable(dro.EmpiricalAmbiguity(values, weights=chances))
    rows = np.random.default_rng(0).choice(values, 900, p=chances / chances.sum())
    found = dro.certify(cp.Problem(cp.Minimize(dro.max_cvar(loss, 0.8))), rows, support=(0, 10))
    assert found.value == approx(2 + upper_bound(np.maximum(rows - 2, 0), 8, 0.1) / 0.2)


def test_a_second_stage_with_a_random_price():
    rows = UNIFORM.reshape(-1, 2) * [10, 2] + [0, 1]
    market, more = outcome(rows[:9]), dro.Recourse(nonneg=True)
    term = dro.max_expectation(market[1] * more, [4 + more >= market[0]])
    found = dro.certify(cp.Problem(cp.Minimize(term)), rows[9:], support=([0, 1], [10, 3]))
    costs = rows[9:, 1] * np.maximum(rows[9:, 0] - 4, 0)
    assert found.value == approx(upper_bound(costs, 18, 0.1), rel=1e-5)


def test_second_stages_that_are_whole_or_unbounded():
    load, trucks = outcome([1.0, 2.0]), dro.Recourse(integer=True, nonneg=True)
    term = dro.max_expectation(trucks, [4 * trucks >= load])
    assert dro.evaluate(term, 10 * UNIFORM[:50]) == approx(np.ceil(2.5 * UNIFORM[:50]))
    for top in 1e6, 1e6 + 1, 1e9, 1e30:
        found = dro.certify(cp.Problem(cp.Minimize(term)), UNIFORM[:9], support=(0, top))
        assert found.value == approx(upper_bound(np.ones(9), np.ceil(top / 4), 0.1), rel=1e-5)
    bought = dro.Recourse(nonneg=True)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(load * bought, [bought >= 1])))
    with pytest.raises(dro.DataError, match="unbounded at held-out row 1"):
        dro.certify(problem, [1, -1, 2], max_cost=5)


@pytest.mark.parametrize("declare", COLUMN_SETS.values(), ids=COLUMN_SETS)
def test_a_chance_constraint_that_was_just_solved_holds(declare):
    demand = dro.RandomVariable(
        declare(250 * np.random.default_rng(0).beta(3, 4, 200), support=(0, 250))
    )
    order = cp.Variable()
    problem = cp.Problem(cp.Minimize(order), [dro.max_cvar(demand - order, 0.8) <= 0])
    problem.solve()
    assert dro.certify(problem).constraints[0]["holds"]
    order.value -= 1
    assert not dro.certify(problem).constraints[0]["holds"]


def test_where_the_rows_came_from():
    days = pd.DataFrame(np.random.default_rng(0).poisson([3, 5], (300, 2)), columns=["shop", "web"])

    def moments(rows):
        return least_mean(
            cp.sum(dro.RandomVariable(dro.MomentAmbiguity(mean=rows.mean(), covariance=rows.cov())))
        )

    def certified(model):
        return dro.fit_and_certify(model, days, support=(0, 40)).value

    assert certified(moments) == approx(certified(mean_of))
    with pytest.warns(dro.CvxdroWarning, match="holds no rows.*apply"):
        certified(lambda rows: moments(rows.assign(shop=rows.shop + rows.web)))
    with pytest.warns(dro.CvxdroWarning, match="about all rows"):
        certified(lambda rows: mean_of(rows.shop[rows.web > 5]))
    with pytest.warns(dro.CvxdroWarning, match="about all rows"):
        dro.tune(lambda rows, k: mean_of(rows.shop[rows.web > k]), days, {"k": [5]})
    with pytest.raises(dro.ModelError, match="apply"):
        certified(lambda rows: mean_of(rows.assign(shop=rows.shop + rows.web)))


def test_rows_that_are_not_new():
    rng = np.random.default_rng(0)
    for fitted in (rng.choice(UNIFORM[:100], 2000), UNIFORM[70:200]):
        with pytest.raises(dro.DataError, match="fitted"):
            dro.certify(mean_of(fitted), UNIFORM[:100], support=(0, 1))
    with pytest.warns(dro.CvxdroWarning, match="duplicate"):
        dro.fit_and_certify(mean_of, rng.permutation(np.tile(UNIFORM, 2)), support=(0, 1))


@pytest.mark.filterwarnings("ignore:The held-out costs show")
@pytest.mark.parametrize("change", [lambda n: n, np.log1p, lambda n: n / 7, lambda n: n[:, 0] > 2])
def test_honest_counts_are_not_refused(change):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        days = change(rng.poisson(rng.lognormal(1, 1.5, (300, 1)), (300, 2)))
        fitted = [5, 30, 250][seed % 3]
        assert dro.certify(mean_of(days[:fitted]), days[fitted:], max_cost=1e6).value < 1e6


def test_groups():
    """Stores with low sales have more rows, which must not lower the mean over stores."""
    visits = np.repeat(np.arange(60), np.where(UNIFORM[:60] < 0.5, 9, 1))
    rows, seen = pd.DataFrame({"store": [f"s{k}" for k in visits], "sold": UNIFORM[visits]}), []

    def model(some, k=1):
        seen.append(set(some.store))
        return mean_of(some.sold)

    found = dro.fit_and_certify(model, rows, support=(0, 1), groups="store")
    rest = UNIFORM[[k for k in range(60) if f"s{k}" not in seen[0]]]
    assert (found.value, found.estimate) == approx((upper_bound(rest, 1, 0.1), rest.mean()))
    assert len(rest) == 48 and "48 groups" in found.assumptions
    score = dro.tune(model, rows, {"k": [1]}, folds=3, groups=rows.store[::-1]).table["score"]
    assert score == approx([UNIFORM[:60].mean()])
    with pytest.raises(dro.DataError, match="groups"):
        dro.tune(
            model,
            rows,
            {"k": [1]},
            folds=[(range(0, len(rows), 2), [1, 3, 5, 7, 9])],
            groups="store",
        )
