"""One reference optimum for each model, failures, and the pictures of a study."""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib import pyplot
from pytest import approx

import cvxdro as dro
from cvxdro.experiments.comparing import optima
from cvxdro.experiments.comparing.fingerprint import fingerprint
from cvxdro.experiments.comparing.reference_points import ReferencePoints
from cvxdro.modeling.model import Model
from tests.support import FOUR, REFERENCE, flat_set, least_mean, outcome, reference_band

STEPS = {"method": "sgd", "step": "published", "max_iters": 100, "tol": 0}


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def tilted(points, seed, high=1.5):
    """With the density between 0.5 and 1.5 on [0, 1], the least worst case is 5 / 16, at 1 / 2."""
    ambiguity = flat_set(high=high, points="uniform", n_points=points, seed=seed)
    return least_mean(cp.abs(dro.RandomVariable(ambiguity) - cp.Variable(bounds=[0, 1])))


def lines_of(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.fixture(scope="module")
def study():
    runs = {"Clarabel": {}, "steps": STEPS, "absent": {"solver": "NONE"}}
    return dro.benchmark(tilted, {"points": [10, 100]}, runs, repeats=3)


def test_the_excess_is_above_the_true_optimum(study):
    good = [row for row in study.table if row["label"] != "absent"]
    assert [row["value"] - row["excess"] for row in good] == approx([5 / 16] * 12, abs=1e-6)


def test_a_tradeoff_and_a_convergence_curve_show_the_summary(study):
    tradeoff, curves = (lines_of(study.plot(kind=kind)) for kind in ("tradeoff", "convergence"))
    for label in "Clarabel", "steps":
        rows = [row for row in study.summary if row["label"] == label]
        medians = np.array([(row["seconds"], row["excess"]) for row in rows])
        ends = [curves[f"{label}, points={row['points']}"].get_xydata()[-1] for row in rows]
        assert tradeoff[label].get_xydata() == approx(medians) and ends == approx(medians)


def test_a_profile_counts_the_runs_that_reach_a_target(study):
    def solved(**options):
        lines = lines_of(study.plot(kind="profile", **options))
        return {label: line.get_ydata()[-1] for label, line in lines.items()}

    assert solved() == {"Clarabel": 1, "steps": 0, "absent": 0}
    assert solved(target=1) == solved(y="value") == {"Clarabel": 1, "steps": 1, "absent": 0}
    excess = study.table["excess"][study.table["label"] == "Clarabel"]
    share = np.mean(excess <= 0.02 * 5 / 16)
    assert 0 < share < 1 and solved(target=0.02, y="iterations")["Clarabel"] == approx(share)
    with pytest.raises(dro.DataError, match="profile"):
        study.plot(kind="tradeoff", target=0.05)


def test_a_profile_of_values_follows_the_sense():
    def profit(base):
        miss = cp.abs(cp.Variable(bounds=[0, 50]) - outcome())
        return cp.Problem(cp.Maximize(dro.min_expectation(base - miss)))

    runs = {"exact": {}, "short": STEPS | {"step": 1e-3, "max_iters": 1}}
    lines = lines_of(dro.benchmark(profit, {"base": [99]}, runs).plot(kind="profile", y="value"))
    assert (lines["exact"].get_ydata()[0], lines["short"].get_ydata()[0]) == (1, 0)
    with pytest.raises(dro.DataError, match="target="):
        dro.benchmark(profit, {"base": [0]}, runs, repeats=1).plot(kind="profile", y="value")


def test_a_broken_constraint_is_a_failure_and_sets_no_least_value():
    def cover(points):
        level = cp.Variable()
        load = dro.RandomVariable(flat_set(1, 1, points="grid", n_points=points))
        return cp.Problem(cp.Minimize(level), [dro.max_cvar(load, 0.9) <= level])

    found = dro.benchmark(cover, {"points": [2, 1000]}, ["saa"], repeats=1)
    coarse, fine = found.table  # the top tenth of a uniform load has the mean 0.95
    assert (coarse["value"], coarse["violation"]) == approx((0.75, 0.2), abs=1e-4)
    assert coarse["excess"] is None and list(found.summary["failures"]) == [1, 0]
    assert (fine["violation"], fine["excess"]) == approx((0, 0), abs=1e-4)
    assert found.plot(y="violation").lines[-1].get_ydata()[0] == approx(0.2, abs=1e-4)
    assert found.plot(kind="profile", target=1).lines[0].get_ydata()[-1] == 0.5


def test_each_distinct_model_is_searched_once(monkeypatch):
    searches, search = [], ReferencePoints.least_loss
    monkeypatch.setattr(
        ReferencePoints, "least_loss", lambda *given: searches.append(1) or search(*given)
    )
    dro.benchmark(tilted, {"points": [10, 20], "high": [1.5, 2]}, ["saa"], repeats=2)
    assert len(searches) == 2


def test_a_model_with_no_seed_may_still_change():
    calls = count()
    found = dro.benchmark(
        lambda n: least_mean(cp.abs(cp.Variable() - outcome()) + next(calls)), {"n": [1]}, repeats=2
    )
    assert found.table["value"] - found.table["excess"] == approx(
        [1.625, 1.625, 2.625, 2.625], rel=1e-5
    )


def test_a_job_never_takes_the_optimum_of_a_later_one():
    found = [
        optima.optimum("a study", job, b"a model", lambda job=job: job) for job in (2, 3, 0, 1)
    ]
    assert found == [2, 2, 0, 0]


def print_of(
    ambiguity=lambda: dro.EmpiricalAmbiguity(FOUR),
    cost=lambda x, xi: cp.abs(x[0] - xi),
    term=dro.max_expectation,
    constraints=lambda x: [],
    **attributes,
):
    x = cp.Variable(2, **attributes)
    objective = cp.Minimize(term(cost(x, dro.RandomVariable(ambiguity()))))
    return fingerprint(ReferencePoints(Model(cp.Problem(objective, constraints(x)))))


def test_a_fingerprint_tells_every_change_and_nothing_else():
    changes = [{}, {"nonneg": True}, {"bounds": [0, 1]}, {"bounds": [0, 2]}, {"integer": True}]
    for k in 1, 2:
        changes += [
            {"cost": cost}
            for cost in (
                lambda x, xi, k=k: cp.abs(x[k - 1] - xi) + 1,
                lambda x, xi, k=k: cp.abs(x[0] - xi) ** (k + 1),
                lambda x, xi, k=k: cp.huber(x[0] - xi, k),
                lambda x, xi, k=k: cp.pnorm(x - xi, k + 2),
                lambda x, xi, k=k: cp.abs(cp.Parameter(value=k) * x[0] - xi),
                lambda x, xi, k=k: cp.abs(x[0] - xi.apply(lambda t: t**k)),
                lambda x, xi, k=k: cp.norm1(k * sp.eye(2) @ x - xi),
                lambda x, xi, k=k: cp.norm1(x - xi) + cp.norm1(x if k == 1 else cp.Variable(2)),
            )
        ]
        changes += [
            {"term": lambda cost, k=k: dro.max_cvar(cost, k / 4)},
            {"term": lambda cost, k=k: dro.max_expectation(cost, [cost <= 10 * k])},
            {"constraints": lambda x, k=k: [x <= 1 if k == 1 else x == 1]},
            {"ambiguity": lambda k=k: dro.EmpiricalAmbiguity(FOUR, weights=[1, 2, 3, k])},
            {"ambiguity": lambda k=k: dro.DivergenceAmbiguity(FOUR, radius=cp.Parameter(value=k))},
            {"ambiguity": lambda k=k: flat_set(low=k / 4)},
            {"ambiguity": lambda k=k: dro.UnimodalAmbiguity(reference_band(alpha=k / 10))},
            {
                "ambiguity": lambda k=k: dro.CDFBandAmbiguity(
                    REFERENCE, support=(0, 250), alpha=k / 9
                )
            },
        ]
    prints = [print_of(**change) for change in changes]
    assert None not in prints and len(set(prints)) == len(prints)
    assert prints == [print_of(name="other", **change) for change in changes]


def test_a_set_of_one_s_own_has_no_fingerprint():
    class Mine(dro.EmpiricalAmbiguity):
        pass

    assert print_of(lambda: Mine(FOUR)) is None


@pytest.mark.filterwarnings("ignore:The method proved no bound")
def test_any_number_of_workers_gives_the_same_figures():
    def walk(oracle):
        x = oracle.start
        for k in range(1, 20):
            x = oracle.project(x - oracle(x)[1] / k)
            oracle.record(x)
        return x

    one, two = (
        dro.benchmark(tilted, {"points": [10, 20]}, ["saa", walk], repeats=2, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    assert list(two.table["method"][:2]) == ["saa", "walk"]
    assert two.history["excess"] == approx(one.history["excess"], rel=1e-9)


def test_a_profile_gives_no_credit_for_a_good_start():
    def model(shift):
        miss = dro.RandomVariable(dro.EmpiricalAmbiguity([1.0, 2, 6])) - cp.Variable()
        return cp.Problem(cp.Minimize(shift + dro.max_expectation(cp.abs(miss))))

    runs = {"saa": {"method": "saa"}, "far": lambda oracle: oracle.start + 500}
    found = dro.benchmark(model, {"shift": [1000]}, runs, repeats=1)
    lines = lines_of(found.plot(kind="profile", target=0.05))
    assert [np.max(lines[name].get_ydata()) for name in runs] == [1, 0]
