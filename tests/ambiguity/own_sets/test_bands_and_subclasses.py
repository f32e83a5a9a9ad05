"""A band from elsewhere, a user's own subclass, and a joint kernel band that is too wide."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.ambiguity.base import Majorant, PointAmbiguity
from tests.support import least_mean, newsvendor

TABLE = {"points": [0, 1, 2], "lower": [-0.5, 0.5, -0.5], "upper": [0.5, 1.5, 0.5]}
PAST = np.random.default_rng(0).gamma(9, 3, 40)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_a_table_is_joined_by_lines_and_then_cut_at_zero(kind):
    table = kind(TABLE)
    band = dro.FunctionBand.from_table(*(table[name] for name in TABLE))
    assert np.array(band.bounds([0.25, 0.75])) == approx(np.array([[0, 0.25], [0.75, 1.25]]))
    assert band.support == (0, 2) and band.guarantee == "none"


def test_a_stated_level_gives_a_certificate_that_says_so():
    """The free mass of 0.75 fills the upper density from both ends, to w + w² = 0.75 at each."""
    band = dro.FunctionBand.from_table(**TABLE, alpha=0.05)
    problem = least_mean(
        cp.abs(dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)) - cp.Variable())
    )
    problem.solve()
    t = (np.arange(100_000) + 0.5) / 100_000
    expected = 2 * np.mean((1 - t) * np.where(t < 0.5, 0.5 + t, t - 0.5))
    certificate = dro.certify(problem)
    assert expected - 1e-6 <= certificate.value <= expected * 1.01
    assert certificate.alpha == 0.05 and "as you stated" in str(certificate)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"points": [0, 2, 1]}, "must rise, but row 2"),
        ({"lower": [0, 2, 0]}, "limits cross: at 1"),
        ({"upper": [1, 1]}, "one length|rows"),
        ({"upper": [1, np.nan, 1]}, "upper"),
        ({"alpha": 1.5}, "alpha"),
    ],
)
def test_a_faulty_table_is_refused(change, words):
    with pytest.raises(dro.DataError, match=words):
        dro.FunctionBand.from_table(**TABLE | change)


class Contaminated(PointAmbiguity):
    only_at_points = True

    def __init__(self, samples, kept=0.9):
        self.points = self.samples = np.array(samples, dtype=float)
        self.support, self.kept = (self.points.min(axis=0), self.points.max(axis=0)), kept

    def worst_case(self, costs):
        return self.kept / len(costs) + 0.1 * (np.arange(len(costs)) == costs.argmax())

    def majorant(self, cases):
        t = cp.Variable(len(self.points))
        return Majorant(t, 0.9 * cp.mean(t) + 0.1 * cp.max(t), [])

    def derivation(self):
        return []


class Guaranteed(Contaminated):
    guarantee, alpha = "finite-sample", 0.1


@pytest.mark.parametrize("method", ["saa", "bundle"])
def test_masses_that_do_not_sum_to_one_are_refused(method):
    with pytest.raises(dro.ModelError, match=r"sum to 0\.9"):
        newsvendor(Contaminated(PAST, kept=0.8))[0].solve(method=method)


def test_a_guarantee_needs_an_alpha():
    class Boastful(Contaminated):
        guarantee = "finite-sample"

    with pytest.raises(dro.DataError, match="its alpha is None"):
        dro.RandomVariable(Boastful(PAST))


def test_labels_come_from_the_frame_or_a_labelled_operand_is_refused():
    frame, prices = pd.DataFrame({"a": [1.0, 1], "b": [10.0, 10]}), pd.Series({"b": 2.0, "a": 0.0})
    assert dro.max_expectation(dro.RandomVariable(Contaminated(frame)) @ prices).value == approx(20)
    with pytest.raises(dro.DataError, match="declares no columns"):
        dro.max_expectation(dro.RandomVariable(Contaminated(frame.to_numpy())) @ prices)


def test_a_certificate_on_fixed_points_claims_no_refinement():
    class OnAGrid(Guaranteed):
        only_at_points = False

    problem = newsvendor(OnAGrid(PAST))[0]
    problem.solve()
    text = str(dro.certify(problem))
    assert "which was not shown" in text and "refined" not in text


def test_correlated_rows_warn():
    with pytest.warns(dro.CvxdroWarning, match="serial correlation"):
        dro.RandomVariable(Guaranteed(np.random.default_rng(0).normal(size=300).cumsum()))


def test_a_joint_kernel_band_warns_of_far_mass_and_a_smaller_delta_helps():
    rows = np.random.default_rng(0).gamma(9, 3, (300, 2))

    def mean_cost(**options):
        band = dro.KDEBand(rows, support=(0, 150), **options)
        total, order = (
            cp.sum(dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, n_points=4000))),
            cp.Variable(),
        )
        problem = least_mean(cp.maximum(4 * (total - order), order - total))
        problem.solve()
        return dro.evaluate(problem, rows).mean()

    with pytest.warns(dro.CvxdroWarning, match='far from the samples.*dependence="any"'):
        wide = mean_cost()
    assert wide > 3 * mean_cost(delta=1e-6)


def test_a_worst_case_that_disagrees_with_the_dual_warns():
    class Backwards(Contaminated):
        def worst_case(self, costs):
            return super().worst_case(-costs)

    with pytest.warns(dro.CvxdroWarning, match="majorant of Backwards disagree"):
        dro.RandomVariable(Backwards(PAST))


@pytest.mark.parametrize("kind", [list, pd.Series])
def test_a_stated_set_that_declares_its_samples_is_guarded_too(kind):
    class NearTheRows(dro.DiscreteAmbiguity):
        guarantee, alpha, assumptions = "finite-sample", 0.1, ("one thing", "another")

        def __init__(self, rows):
            super().__init__(np.arange(0, 70, 10), lambda p: [p <= 0.5])
            self.samples = kind(rows)

    problem = newsvendor(NearTheRows(PAST))[0]
    problem.solve()
    assert "one thing; another" in str(dro.certify(problem))
    with pytest.raises(dro.DataError, match="fitted on"):
        dro.certify(problem, PAST, support=(0, 70))
