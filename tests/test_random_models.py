"""A quick run of the generator of models, against one expression for each point."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from examples.benchmarks import hard_models, judging, random_models

OLD_CVXPY = cp.__version__.startswith("1.7.")
MAY_WARN = pytest.mark.xfail(OLD_CVXPY, reason="With CVXPY 1.7, a method warns on this model")
SEEDS = [pytest.param(seed, marks=[MAY_WARN] * (seed in (10, 11))) for seed in range(40)]
FAULTS = {"wrong", "failed", "warned", "crashed", "unsolved"}


@pytest.mark.parametrize("seed", SEEDS)
def test_every_method_that_takes_a_model_is_right(seed):
    verdicts = random_models.verdicts(seed)
    assert {verdict for verdict, _ in verdicts.values()}.isdisjoint(FAULTS), verdicts
    assert verdicts["saa"][0] == "right", verdicts


@pytest.mark.parametrize("seed", [*range(12), 318])
def test_stated_sets_intersections_and_any_dependence_match_their_primal(seed):
    verdicts = random_models.verdicts(seed, together=True)
    assert {verdict for verdict, _ in verdicts.values()}.isdisjoint(FAULTS), verdicts
    assert verdicts["saa"][0] == "right", verdicts


def test_a_cost_that_is_flat_at_the_optimum_has_a_worst_case():
    assert random_models.verdicts(11429)["saa"][0] == "right"


def test_a_slack_constraint_beside_an_optimum_of_zero_needs_no_more_rounds():
    assert random_models.verdicts(2297)["saa"][0] == "right"


@pytest.mark.parametrize("seed", [*range(36), 234, 396, 398])
def test_integers_catalogues_ratios_prices_rules_and_trees_are_right(seed):
    ((verdict, detail),) = random_models.special_verdicts(seed).values()
    assert verdict == "right", detail


@pytest.mark.parametrize("seed", range(8))
def test_the_least_regret_is_right_in_any_units(seed):
    verdict, detail = random_models.regret_verdicts(seed)["regret"]
    assert verdict == "right", detail


@pytest.mark.parametrize("seed", [232, 262, 306, 1185, 1504, 2961, 10331, 10807])
def test_a_badly_scaled_model_is_never_wrong_in_silence(seed):
    verdicts = random_models.verdicts(seed)
    assert {word for word, _ in verdicts.values()}.isdisjoint(FAULTS - {"warned", "failed"}), (
        verdicts
    )


@pytest.mark.parametrize("seed", range(24))
def test_steep_costs_cones_fixed_charges_shifts_and_flat_optima_are_right(seed):
    verdicts = hard_models.hard_verdicts(seed)
    expected = dict.fromkeys(judging.TOLERANCES, "right")
    if hard_models.kind_of(seed) is hard_models.fixed_charge:
        expected |= {"bundle": "refused", "sgd": "refused"}  # they take no integers
    assert {method: word for method, (word, _) in verdicts.items()} == expected, verdicts


@pytest.mark.parametrize("seed", range(48))
def test_a_hard_reference_agrees_with_its_closed_form_and_its_check_in_numpy(seed):
    for model in hard_models.references(seed):
        least = hard_models.solved(model)
        assert model.optimum is None or least == pytest.approx(model.optimum, abs=1e-6)
        assert least == np.inf or model.meets(1e-5)


@pytest.mark.parametrize("sense", [1, -1], ids=["minimize", "maximize"])
@pytest.mark.parametrize(
    ("status", "loss", "gap", "bound", "word"),
    [
        (cp.OPTIMAL, 1, 0, 0.5, "right"),
        (cp.OPTIMAL, 2, 1.5, 0.5, "wrong"),
        (cp.OPTIMAL, 1, 0, 1.5, "wrong"),
        (cp.USER_LIMIT, 2, 1.5, 0.5, "warned"),
        (cp.USER_LIMIT, 2, 0.5, 0.5, "wrong"),
        (cp.USER_LIMIT, 2, None, 1.5, "wrong"),
    ],
)
def test_a_false_bound_is_wrong_under_any_status(
    monkeypatch, sense, status, loss, gap, bound, word
):
    """The least loss is 1."""
    history = {"bound": [-sense * np.inf, sense * bound]}
    result = SimpleNamespace(status=status, value=sense * loss, gap=gap, history=history)
    monkeypatch.setattr(judging.dro, "solve", lambda *args, **options: result)
    problem = cp.Problem(cp.Minimize(0) if sense > 0 else cp.Maximize(0))
    assert judging.verdict(problem, "bundle", sense * 1.0, 1e-4, unit=1.0)[0] == word
