import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import signal, stats

import cvxdro as dro
from cvxdro.certificates.dirichlet import upper_bound
from tests.support import (
    COLUMN_SETS,
    REFERENCE,
    UNITS,
    least_mean,
    newsvendor,
    newsvendor_cost,
    outcome,
    portfolio,
    returns,
    typical,
)

HELD_OUT = np.random.default_rng(0).permutation(REFERENCE).astype(float)
SEEN, BOX = [31.5, 77.25, 104.5, 163.75], (0, 250)


def ordering(amount, seen=SEEN):
    problem, order, term = newsvendor(dro.EmpiricalAmbiguity(seen))
    order.value = amount
    return problem, order, term


@pytest.mark.parametrize("unit", UNITS)
def test_the_reference_value_leaves_the_problem_alone(unit):
    problem, order, _ = ordering(180 * unit, unit * np.array(SEEN))
    certificate = dro.certify(problem, unit * HELD_OUT, support=(0, 250 * unit))
    assert (certificate.value, certificate.estimate) == approx((242.523 * unit, 104.2 * unit), 1e-5)
    assert (order.value, problem.status) == (180 * unit, None)


def test_it_reads_as_sentences_and_has_a_plot():
    certificate = dro.certify(ordering(180)[0], HELD_OUT, support=BOX)
    assert all(part in str(certificate) for part in ("90%", "at most 242.6", "104.2", "assumes"))
    assert 242.5 < certificate.value <= 242.6 and "242.6" in certificate._repr_html_()
    assert certificate.value in [line.get_xdata()[0] for line in certificate.plot().lines]


def test_a_profit_with_a_sure_cost_beside_it():
    _, order, term = ordering(200)
    problem = cp.Problem(cp.Maximize(dro.min_expectation(500 - term.cost) - 0.5 * order))
    assert dro.certify(problem, HELD_OUT, support=BOX).value == approx(400 - 197.025, rel=1e-5)


def test_terms_on_one_variable_need_one_share_of_alpha():
    demand, order = dro.RandomVariable(dro.EmpiricalAmbiguity(SEEN)), cp.Variable(value=180.0)
    short, left = (dro.max_expectation(cp.pos(s * (demand - order))) for s in (1, -1))
    problem = cp.Problem(cp.Minimize(19 * short + left))
    assert dro.certify(problem, HELD_OUT, support=BOX).value == approx(242.523, rel=1e-5)


def test_several_variables_share_alpha():
    (_, _, first), (_, _, second) = ordering(180), ordering(200)
    rows = {term.parts[0].random: HELD_OUT for term in (first, second)}
    certificate = dro.certify(cp.Problem(cp.Minimize(first + second)), rows, support=BOX)
    assert certificate.value == approx(279.606 + 222.674, rel=1e-5)


@pytest.mark.parametrize(("limit", "holds"), [(250, True), (150, False)])
def test_a_constraint_is_certified_or_not(limit, holds):
    _, order, term = ordering(200)
    problem = cp.Problem(cp.Minimize(order), [term <= limit])
    (row,) = dro.certify(problem, HELD_OUT, support=BOX).constraints
    assert (row["bound"], row["holds"]) == (approx(197.025, rel=1e-5), holds)


def test_cvar_takes_its_threshold_from_the_fitted_rows():
    loss = dro.RandomVariable(dro.EmpiricalAmbiguity([0.11, 0.32, 0.53, 0.74]))
    rows = typical(stats.uniform(), 500)
    certificate = dro.certify(
        cp.Problem(cp.Minimize(dro.max_cvar(loss, 0.8))), rows, support=(0, 1)
    )
    expected = 0.74 + upper_bound(np.maximum(rows - 0.74, 0), 0.26, 0.1) / 0.2
    assert 0.9 < certificate.value == approx(expected)


def test_a_second_stage_and_integers():
    demand = dro.RandomVariable(dro.EmpiricalAmbiguity(SEEN))
    crates, more = cp.Variable(integer=True), dro.Recourse(nonneg=True)
    term = dro.max_expectation(24 * crates + 3 * more, subject_to=[24 * crates + more >= demand])
    problem = cp.Problem(cp.Minimize(term))
    problem.solve()
    costs = 24 * crates.value + 3 * np.maximum(np.r_[HELD_OUT, 250] - 24 * crates.value, 0)
    expected = upper_bound(costs[:-1], costs[-1], 0.1)
    assert dro.certify(problem, HELD_OUT, support=BOX).value == approx(expected, rel=1e-5)


def test_frames_are_matched_by_name():
    frame = pd.DataFrame(np.random.default_rng(0).random((200, 2)) * [1, 50], columns=["a", "b"])
    row = dro.RandomVariable(dro.EmpiricalAmbiguity(frame[:20]))
    problem = cp.Problem(cp.Minimize(dro.max_expectation(row["a"])))
    certificate = dro.certify(problem, frame[20:][["b", "a"]], support=(0, [1, 50]))
    assert certificate.value == approx(upper_bound(frame["a"][20:].to_numpy(), 1, 0.1))


def test_an_opaque_cost_needs_max_cost():
    late = dro.RandomVariable(dro.EmpiricalAmbiguity(SEEN)).apply(lambda d: d > 200)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(late)))
    assert dro.certify(problem, HELD_OUT, max_cost=1).value == approx(stats.beta.isf(0.1, 2, 19))
    for options in ({"support": BOX}, {"max_cost": 0.5}):
        with pytest.raises(dro.DataError, match="max_cost"):
            dro.certify(problem, HELD_OUT, **options)


def test_a_portfolio_with_an_open_end_and_a_tuned_radius():
    def model(rows, radius):
        return portfolio(dro.WassersteinAmbiguity(rows, radius=radius))[0]

    certificate = dro.fit_and_certify(
        lambda rows: dro.tune(model, rows, {"radius": [0.001, 0.1]}),
        returns(960),
        support=(-1, None),
    )
    truth = dro.evaluate(certificate.problem.objective.expr, returns(100_000, seed=1)).mean()
    assert truth <= certificate.value <= -0.9


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({}, "held_out"),
        ({"held_out": HELD_OUT}, "support"),
        ({"held_out": [], "support": BOX}, "held_out"),
        ({"held_out": HELD_OUT, "support": (0, 200)}, "support"),
        ({"held_out": HELD_OUT, "support": (0, None)}, "max_cost"),
        ({"held_out": [*HELD_OUT, *SEEN], "support": BOX}, "fitted"),
        ({"held_out": HELD_OUT, "support": BOX, "block": 50}, "block"),
    ],
)
def test_no_certificate_without_grounds(arguments, word):
    with pytest.raises(ValueError, match=word):
        dro.certify(ordering(180)[0], **arguments)


def test_the_decision_must_exist_and_be_feasible():
    with pytest.raises(dro.ModelError, match="Solve"):
        dro.certify(ordering(None)[0], HELD_OUT, support=BOX)
    _, order, term = ordering(180)
    with pytest.raises(dro.ModelError, match="breaks"):
        dro.certify(cp.Problem(cp.Minimize(term), [order <= 100]), HELD_OUT, support=BOX)


def test_counts_repeat_by_chance_but_not_as_a_whole():
    counts = np.random.default_rng(0).poisson(3, 500)
    problem = ordering(6, counts[:50])[0]
    assert dro.certify(problem, counts[50:], support=(0, 20)).value < 6
    with pytest.raises(dro.DataError, match="fitted"):
        dro.certify(problem, counts, support=(0, 20))


@pytest.mark.parametrize("change", [lambda rows: rows / 2, lambda rows: rows[:, ::-1]])
def test_a_model_that_changes_its_rows_is_refused(change):
    def model(rows):
        row = dro.RandomVariable(dro.EmpiricalAmbiguity(change(rows)))
        return least_mean(cp.abs(row[0] - cp.Variable()))

    with pytest.raises(dro.ModelError, match="rows"):
        dro.fit_and_certify(model, np.random.default_rng(0).random((100, 2)), support=(0, 1))


def test_rows_in_time_order():
    demand = 125 + 12 * signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=2000))
    with pytest.warns(dro.CvxdroWarning, match="block"):
        dro.certify(ordering(160)[0], demand, support=BOX)
    assert dro.certify(ordering(160)[0], demand, support=BOX, block=40).guarantee == "approximate"
    with pytest.warns(dro.CvxdroWarning, match="correlation"):
        dro.ShapeRestrictedBand(demand, support=BOX)


@pytest.mark.filterwarnings("ignore:The held-out costs show")
def test_trials_report_how_often_it_holds():
    def model(samples):
        return dro.fit_and_certify(
            lambda rows: newsvendor(dro.EmpiricalAmbiguity(rows))[0], samples, support=BOX
        )

    trials = dro.run_trials(
        {"held out": model}, lambda rng, n: 250 * rng.beta(3, 4, n), [60], 40, test_size=5000
    )
    assert sum(trials.table["held"]) >= stats.binom.ppf(0.01, 40, 0.9)


@pytest.mark.parametrize("declare", COLUMN_SETS.values(), ids=COLUMN_SETS)
def test_a_set_s_own_certificate_covers_its_grid(declare):
    samples = typical(stats.beta(3, 4, scale=250), 300)
    default = declare(samples, support=BOX)
    source = (default.band,) if hasattr(default, "band") else (samples,)
    options = {} if hasattr(default, "band") else {"support": BOX}
    (coarse, order, _), (_, same, fine) = (
        newsvendor(type(default)(*source, n_points=n, **options)) for n in (10, 2000)
    )
    coarse.solve()
    same.value = order.value
    assert 0.9999 <= dro.certify(coarse).value / fine.value <= 1.01
    assert dro.certify(coarse).value >= newsvendor_cost(order.value, samples).mean()


def test_alpha_adds_up_over_the_sets_and_tuning_voids_it():
    def model(rows, alpha):
        return newsvendor(dro.CDFBandAmbiguity(rows, support=BOX, alpha=alpha))[0]

    both = model(HELD_OUT, 0.02) + model(HELD_OUT / 2, 0.05)
    both.solve()
    assert dro.certify(both).alpha == approx(0.07)
    with pytest.raises(dro.ModelError, match="held_out"):
        dro.certify(dro.tune(model, HELD_OUT, {"alpha": [0.1, 0.3]}).problem)


def test_a_weekly_pattern_shows_through_the_split():
    demand = np.random.default_rng(0).uniform(50, 100, 700) + 100 * (np.arange(700) % 7 == 5)
    with pytest.warns(dro.CvxdroWarning, match="lag 7"):
        dro.fit_and_certify(lambda rows: least_mean(outcome(rows)), demand, support=BOX, fit=0.4)


@pytest.mark.parametrize(
    ("cost", "shown"), [(1700000298.37, "1,700,000,299"), (-2.71828, "-2.718")]
)
def test_the_text_rounds_a_bound_to_the_safe_side(cost, shown):
    x = cp.Variable(value=cost)
    sets = dro.RandomVariable(dro.CDFBandAmbiguity(np.linspace(0.1, 0.9, 20), support=(0, 1)))
    problem = cp.Problem(cp.Minimize(x), [dro.max_expectation(sets - cp.Variable(value=2)) <= 0])
    assert f"at most {shown}" in repr(dro.certify(problem))
