"""A quick run of the generator of models, against one expression for each point."""

import pytest

from examples.benchmarks import random_models

# The seeds after the first forty once gave a wrong answer.
SEEDS = [*range(40), 232, 262, 306, 804, 1185, 1504, 2961]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_method_is_sure_of_a_wrong_answer(seed):
    verdicts = random_models.verdicts(seed)
    assert {verdict for verdict, _ in verdicts.values()}.isdisjoint({"wrong", "failed"}), verdicts
    assert verdicts.get("saa", ["right"])[0] != "refused", verdicts


def test_a_slack_constraint_beside_an_optimum_of_zero_needs_no_more_rounds():
    assert random_models.verdicts(2297)["saa"][0] == "right"


@pytest.mark.parametrize("seed", [*range(36), 234, 396])
def test_integers_catalogues_ratios_prices_rules_and_trees_are_right(seed):
    ((verdict, detail),) = random_models.special_verdicts(seed).values()
    assert verdict in ("right", "unsolved"), detail
