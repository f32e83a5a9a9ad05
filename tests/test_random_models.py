"""A quick run of the generator of models, against one expression for each point."""

import pytest

from examples.benchmarks import random_models

# The seeds after the first forty once gave a wrong answer.
SEEDS = [*range(40), 232, 262, 306, 804, 1185, 1504, 2961]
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


@pytest.mark.parametrize("seed", [10331, 10807])
def test_an_infeasible_model_is_not_called_unbounded(seed):
    assert random_models.verdicts(seed)["saa"][0] in ("right", "warned")
