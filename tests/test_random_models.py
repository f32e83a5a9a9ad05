"""A quick run of the generator of models, against one expression for each point."""

import cvxpy as cp
import pytest

from examples.benchmarks import random_models

OLD_CVXPY = cp.__version__.startswith("1.7.")
MAY_WARN = pytest.mark.xfail(OLD_CVXPY, reason="With CVXPY 1.7, a method warns on this model")
SEEDS = [pytest.param(seed, marks=[MAY_WARN] * (seed in (10, 11))) for seed in range(40)]
FAULTS = {"wrong", "failed", "warned"}


@pytest.mark.parametrize("seed", SEEDS)
def test_every_method_that_takes_a_model_is_right(seed):
    verdicts = random_models.verdicts(seed)
    assert {verdict for verdict, _ in verdicts.values()}.isdisjoint(FAULTS), verdicts
    assert verdicts.get("saa", ["right"])[0] != "refused", verdicts


def test_a_slack_constraint_beside_an_optimum_of_zero_needs_no_more_rounds():
    assert random_models.verdicts(2297)["saa"][0] == "right"


@pytest.mark.parametrize("seed", [*range(36), 234, 396])
def test_integers_catalogues_ratios_prices_rules_and_trees_are_right(seed):
    ((verdict, detail),) = random_models.special_verdicts(seed).values()
    assert verdict in ("right", "unsolved"), detail


@pytest.mark.parametrize("seed", range(8))
def test_the_least_regret_is_right_in_any_units(seed):
    verdict, detail = random_models.regret_verdicts(seed)["regret"]
    assert verdict == "right", detail


@pytest.mark.parametrize("seed", [232, 262, 306, 1185, 1504, 2961, 10331, 10807])
def test_a_badly_scaled_model_is_never_wrong_in_silence(seed):
    verdicts = random_models.verdicts(seed)
    assert "wrong" not in [verdict for verdict, _ in verdicts.values()], verdicts
