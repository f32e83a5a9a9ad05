import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdro as dro
from tests.support import least_mean, newsvendor, outcome

SAMPLES = 250 * np.random.default_rng(0).beta(5, 2, 60)


def fixed_order(samples, order):
    xi, x = dro.RandomVariable(dro.EmpiricalAmbiguity(samples)), cp.Variable()
    return cp.Problem(cp.Maximize(dro.min_expectation(-cp.abs(x - xi))), [x == order])


def capped(samples, cap):
    band = dro.ShapeRestrictedBand(samples, support=(0, 250), max_density=cap, group_size=10)
    return newsvendor(dro.ConfidenceBandAmbiguity(band, n_points=50))[0]


def test_folds_score_every_sample_once():
    tuning = dro.tune(fixed_order, SAMPLES, {"order": [50, 180, 240]}, folds=4)
    expected = [-np.abs(order - SAMPLES).mean() for order in (50, 180, 240)]
    np.testing.assert_allclose(tuning.table["score"], expected, rtol=1e-6)
    assert tuning.best_params == {"order": 180}
    assert tuning.problem.value == pytest.approx(expected[1])


def test_holdout_is_unseen_and_frames_stay_frames():
    seen = []

    def model(frame, order):
        seen.append(set(frame["demand"]))
        return fixed_order(frame, order)

    def score(problem, held):
        assert len(held) == 18 and seen[-1].isdisjoint(held["demand"])
        return problem.variables()[0].value

    tuning = dro.tune(model, pd.DataFrame({"demand": SAMPLES}), {"order": [9, 3]}, score=score)
    assert tuning.best_params == {"order": 3} and [len(rows) for rows in seen] == [42, 42, 60]


def test_empty_candidates_are_skipped_and_the_guarantee_is_gone():
    tuning = dro.tune(capped, SAMPLES, {"cap": [0.001, 0.05]})
    assert (
        list(tuning.table["status"]) == ["empty", "optimal"]
        and "max_density" in tuning.table[0]["error"]
    )
    assert tuning.guarantee == "none" and "no longer carries" in str(tuning)
    assert "tuned" in str(dro.explain(tuning.problem))
    with pytest.raises(dro.EmptyAmbiguityError, match="All 2 candidates"):
        dro.tune(capped, SAMPLES, {"cap": [0.001, 0.002]})


@pytest.mark.parametrize(
    "change", [{"grid": {}}, {"grid": {"order": 3}}, {"holdout": 30}, {"folds": 1}, {"n_jobs": 0}]
)
def test_bad_arguments(change):
    with pytest.raises(dro.DataError, match=next(iter(change))):
        dro.tune(fixed_order, SAMPLES, **{"grid": {"order": [1]}} | change)


def test_workers_do_not_change_the_numbers():
    serial, parallel = (
        dro.tune(capped, SAMPLES, {"cap": [0.02, 0.05, 0.1]}, n_jobs=n) for n in (1, 2)
    )
    assert serial.table["score"] == pytest.approx(parallel.table["score"], rel=1e-7)


class Expanding:
    def split(self, rows):
        return ((np.arange(k), np.arange(k, k + 5)) for k in range(5, len(rows), 5))


@pytest.mark.parametrize("folds", [Expanding(), list(Expanding().split(range(20)))])
def test_given_folds_keep_the_rows_in_order(folds):
    days, seen = np.arange(20.0), []

    def model(rows, shift):
        seen.append(list(rows))
        x = cp.Variable()
        return least_mean(cp.abs(x - outcome(rows)), x == rows[-1] + shift)

    tuning = dro.tune(model, days, {"shift": [0, 3]}, folds=folds)
    assert {len(rows) for rows in seen} == {5, 10, 15, 20}
    assert all(rows == list(days[: len(rows)]) for rows in seen)
    assert list(tuning.table["score"]) == pytest.approx([3, 1.2], rel=1e-5)
    with pytest.raises(dro.DataError, match="folds"):
        dro.tune(model, days, {"shift": [0, 3]}, folds=[([0, 1], [1, 2])])


@pytest.mark.filterwarnings("ignore:No candidate's constraints held")
def test_a_score_that_no_row_affects_has_no_standard_error():
    def reserve(rows, radius):
        demand, stock = (
            dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=radius)),
            cp.Variable(),
        )
        return cp.Problem(cp.Minimize(stock), [dro.max_cvar(demand - stock, 0.8) <= 0])

    tuning = dro.tune(reserve, np.random.default_rng(0).gamma(4, 10, 60), {"radius": [1]}, folds=3)
    assert tuning.table[0]["standard_error"] == 0


def test_small_folds_do_not_inflate_a_curved_function_of_means():
    def balanced(rows, order):
        x = cp.Variable()
        miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - x
        sides = dro.max_expectation(cp.pos(miss)), dro.max_expectation(cp.neg(miss))
        return cp.Problem(cp.Minimize(cp.maximum(*sides)), [x == order])

    rows = np.random.default_rng(0).normal(size=12)
    tuning = dro.tune(balanced, rows, {"order": [0]}, folds=6)
    assert tuning.table[0]["score"] == pytest.approx(
        max(rows.clip(0).mean(), -rows.clip(None, 0).mean())
    )


def test_each_group_counts_alike_however_the_folds_hold_them():
    def fixed(rows, order):
        x = cp.Variable()
        cost = dro.max_expectation(cp.abs(dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - x))
        return cp.Problem(cp.Minimize(cost), [x == order])

    rows, groups = np.r_[9.0, 9, 9, 1, 2, 3], [0, 0, 0, 1, 2, 3]
    folds = [([3, 4, 5], [0, 1, 2]), ([0, 1, 2], [3, 4, 5])]
    tuning = dro.tune(fixed, rows, {"order": [0]}, groups=groups, folds=folds)
    assert tuning.table[0]["score"] == pytest.approx((9 + 1 + 2 + 3) / 4)
