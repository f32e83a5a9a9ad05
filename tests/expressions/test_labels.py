"""Labels are matched or refused, at any depth of a cost. pandas itself is the reference."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro
from tests.support import least_mean, outcome

SOLD = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (5, 3)), columns=["a", "b", "c"])
PRICES = pd.Series({"a": 5.0, "b": 2.0, "c": 0.5})
MIX = pd.DataFrame(
    [[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 9]], index=SOLD.columns, columns=SOLD.columns
)
PAIR, ORDER = ["c", "a"], np.array([1.0, 4, 6])

# The same cost in CVXPY, with shuffled operands, and in pandas.
COSTS = [
    (lambda z, p, m, x: -z @ p, -SOLD @ PRICES),
    (lambda z, p, m, x: p @ (1 + z), (1 + SOLD) @ PRICES),
    (lambda z, p, m, x: p.dot(cp.sqrt(z)), np.sqrt(SOLD) @ PRICES),
    (lambda z, p, m, x: cp.sum(cp.multiply(p, cp.abs(z - x))), abs(SOLD - ORDER) @ PRICES),
    (lambda z, p, m, x: cp.max(z - (x - p)), (SOLD - ORDER + PRICES).max(axis=1)),
    (lambda z, p, m, x: x @ p + z @ x, ORDER @ PRICES + SOLD @ ORDER),
    (lambda z, p, m, x: (p - 2 * z)[0], 5 - 2 * SOLD.a),
    (
        lambda z, p, m, x: cp.quad_form(z - x, m),
        ((SOLD - ORDER) @ MIX * (SOLD - ORDER)).sum(axis=1),
    ),
    (lambda z, p, m, x: (m @ z) @ p, SOLD @ MIX @ PRICES),
    (lambda z, p, m, x: z[PAIR] @ p[p.index.isin(PAIR)], SOLD[PAIR] @ PRICES[PAIR]),
    (lambda z, p, m, x: cp.hstack([z["c"], 2 * z["a"], z["b"]]) @ p, SOLD * [2, 1, 1] @ PRICES),
    (
        lambda z, p, m, x: cp.sum(cp.max(cp.vstack([z, p]), axis=0)),
        SOLD.clip(PRICES, axis=1).sum(axis=1),
    ),
    (lambda z, p, m, x: cp.cumsum(z) @ p, SOLD.cumsum(axis=1) @ PRICES),
    (lambda z, p, m, x: z @ pd.concat([p, pd.Series({"d": 7.0})]), SOLD @ PRICES),
]


@pytest.mark.parametrize(("cost", "expected"), COSTS)
@given(order=st.permutations(list(SOLD.columns)))
def test_an_operand_in_any_order(cost, expected, order):
    written = cost(outcome(SOLD), PRICES[order], MIX.loc[order, order], cp.Variable(3, value=ORDER))
    assert dro.evaluate(written, SOLD[order]) == approx(expected.to_numpy())
    assert dro.max_expectation(written).value == approx(expected.mean())


def test_a_constraint_on_each_outcome():
    stock = cp.Variable(3)
    term = dro.max_expectation(stock @ PRICES[::-1], [stock >= outcome(SOLD) - PRICES[::-1]])
    cp.Problem(cp.Minimize(term)).solve()
    assert stock.value == approx((SOLD.max() - PRICES).to_numpy(), rel=1e-5)


def test_a_polars_matrix_has_its_rows_in_the_order_of_its_columns():
    matrix = pl.DataFrame(MIX.iloc[::-1, ::-1].to_dict("list"))
    cost = cp.quad_form(outcome(pl.DataFrame(SOLD.to_dict("list")).lazy()), matrix)
    assert dro.evaluate(cost, SOLD) == approx((SOLD @ MIX * SOLD).sum(axis=1).to_numpy())


@pytest.mark.parametrize(
    "build",
    [
        lambda z, x: least_mean(-z @ PRICES.rename({"a": "d"})),
        lambda z, x: least_mean((np.eye(3) @ z) @ PRICES[::-1]),
        lambda z, x: least_mean(z @ x + outcome(SOLD.iloc[:, ::-1]) @ x),
        lambda z, x: least_mean(z @ cp.Variable(3, bounds=[0, PRICES[::-1]])),
        lambda z, x: least_mean(cp.norm1(z - x), x @ PRICES[::-1] <= 3).solve(),
    ],
    ids=["other labels", "lost labels", "two orders", "bounds", "outside the term"],
)
def test_what_cannot_be_aligned_is_refused(build):
    # An older CVXPY takes no series as a bound, and says so itself.
    with pytest.raises(ValueError, match="column|Bounds should be"):
        build(outcome(SOLD), cp.Variable(3))


def test_problems_without_a_term_go_by_position():
    x = cp.Variable(3, value=ORDER)
    assert (x @ PRICES[::-1]).value == approx(ORDER @ PRICES.to_numpy()[::-1])
    assert isinstance(PRICES + x, pd.Series)


def test_integers_as_names():
    stores = outcome(SOLD.set_axis([1, 2, 3], axis=1))
    for cost in (stores[3], stores.loc[3], stores[[3, 1]][0], list(stores)[-1]):
        assert dro.max_expectation(cost).value == approx(SOLD.c.mean())
    with pytest.warns(dro.CvxdroWarning, match=r"position.*loc"):
        assert dro.max_expectation(stores[1]).value == approx(SOLD.b.mean())
    with pytest.raises(dro.DataError, match="column"):
        dro.evaluate(cp.sum(stores), SOLD.set_axis([0, 1, 2], axis=1))


def test_two_levels_of_names():
    quotes = outcome(pd.concat({"close": SOLD, "volume": 7 * SOLD}, axis=1))
    assert dro.max_expectation(quotes["volume", "b"]).value == approx(7 * SOLD.b.mean())
    assert dro.max_expectation(quotes["close"] @ PRICES[::-1]).value == approx(SOLD.mean() @ PRICES)


@pytest.mark.parametrize(
    "seen",
    [
        lambda weeks: weeks.columns[:1],
        lambda weeks: pd.Series({2: False, 1: True}),
        lambda weeks: pd.DataFrame({2: [False], 1: [True]}),
    ],
)
def test_a_rule_sees_the_columns_that_are_named(seen):
    weeks = pd.DataFrame({1: [0.0, 0, 1, 1], 2: [2.0, 8, 3, 9]})
    make = dro.Recourse(rule="affine", depends_on=seen(weeks))
    term = dro.max_expectation(make, [make >= outcome(weeks).loc[2]])
    assert cp.Problem(cp.Minimize(term)).solve() == approx(8.5, rel=1e-5)


def test_what_is_said_of_each_row_follows_the_index():
    samples, weights = pd.Series({"mon": 1.0, "tue": 4}), pd.Series({"tue": 3.0, "mon": 1})
    assert dro.max_expectation(outcome(samples)).value == approx(2.5)
    assert list(dro.EmpiricalAmbiguity(samples, weights=weights).weights) == approx([0.25, 0.75])
    with pytest.raises(dro.DataError, match="index"):
        dro.EmpiricalAmbiguity(samples, weights=weights.rename({"tue": "wed"}))
    sales = pd.Series(np.minimum(np.random.default_rng(0).uniform(0, 50, 80), 30))
    tops = [
        dro.max_expectation(
            dro.RandomVariable(dro.CDFBandAmbiguity(sales, support=(0, 60), censored=flags))
        ).value
        for flags in ((sales >= 30).to_numpy(), (sales >= 30)[::-1])
    ]
    assert tops[1] == approx(tops[0])


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.filterwarnings("ignore:.*scored by different objectives")
def test_a_column_that_is_not_used_may_hold_anything(library):
    sold = np.random.default_rng(0).uniform(0, 50, 60)
    days = library.DataFrame(
        {
            "day": np.arange(60).astype("datetime64[D]"),
            "note": ["closed"] * 60,
            "new": np.r_[np.full(9, np.nan), sold[9:] / 2],
            "sold": sold,
        }
    )

    def model(rows, k=1):
        return least_mean(
            k * cp.abs(outcome(rows["sold"] if hasattr(rows, "columns") else rows) - cp.Variable())
        )

    for result in (
        lambda rows: dro.fit_and_certify(model, rows, support=(0, 50)).value,
        lambda rows: dro.tune(model, rows, {"k": [1, 2]}).table["score"],
    ):
        assert result(days) == approx(result(sold))


@pytest.mark.parametrize(
    "declare",
    [
        dro.EmpiricalAmbiguity,
        dro.DivergenceAmbiguity,
        dro.MomentAmbiguity,
        lambda rows: dro.WassersteinAmbiguity(rows, radius=0.3, support=(0, 2)),
        lambda rows: dro.ConfidenceBandAmbiguity(dro.KDEBand(rows, delta=0.01), n_points=200),
    ],
)
def test_samples_of_matrices_are_their_flat_rows(declare):
    rows, values = np.random.default_rng(0).random((40, 2, 3)), []
    for shape in ((2, 3), (6,)):

        def model(some, shape=shape):
            xi = cp.reshape(dro.RandomVariable(declare(some)), (2, 3), order="C")
            return least_mean(cp.abs(xi[0, 1] - 3 * xi[1, 0] - cp.Variable()))

        found = dro.fit_and_certify(model, rows.reshape(-1, *shape), support=(0, 2))
        values.append((found.problem.value, found.value))
        assert dro.RandomVariable(declare(rows.reshape(-1, *shape))).shape == shape
    assert values[0] == approx(values[1], rel=1e-5)
