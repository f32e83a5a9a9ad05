"""Random sequences of changes. After each, a solve must equal that of a problem built anew."""

import copy
import pickle
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro

SETS = {
    "empirical": lambda rows, radius: dro.EmpiricalAmbiguity(rows),
    "tv": lambda rows, radius: dro.DivergenceAmbiguity(rows, radius=radius, divergence="tv"),
    "kl": lambda rows, radius: dro.DivergenceAmbiguity(rows, radius=radius),
    "ball": lambda rows, radius: dro.WassersteinAmbiguity(rows, radius=radius),
    "order 2": lambda rows, radius: dro.WassersteinAmbiguity(rows, radius=radius, order=2),
    "moments": lambda rows, radius: dro.MomentAmbiguity(rows),
    "cdf": lambda rows, radius: dro.CDFBandAmbiguity(rows, support=(-6, 12), n_points=20),
}
WITH_A_RADIUS, WITH_POINTS = ("tv", "kl", "ball", "order 2"), ("empirical", "tv", "kl", "cdf")


def rows_of(seed):
    """Some have negative entries, which an earlier table may have lacked."""
    rng = np.random.default_rng(seed)
    return rng.uniform(-4 * (seed % 2), 8, rng.integers(6, 12))


def problems_on(ambiguity, penalty, budget):
    """Two problems that share a set, a random variable and the parameters."""
    xi, x, y = dro.RandomVariable(ambiguity), cp.Variable(), cp.Variable()
    cost = dro.max_expectation(cp.maximum(penalty * (xi - x), x - xi))
    risk = dro.max_cvar(cp.abs(xi) - y, 0.5)
    return [
        cp.Problem(cp.Minimize(cost), [x <= budget, x >= -5]),
        cp.Problem(cp.Minimize(penalty * y + budget), [risk <= 0]),
    ]


@dataclass
class Kept:
    ambiguity: object
    problems: list
    parameters: dict
    results: list = field(default_factory=list)


CHANGES = st.one_of(
    st.tuples(st.just("penalty"), st.sampled_from([0.0, 0.01, 4.0, 1000.0])),
    st.tuples(st.just("budget"), st.sampled_from([-2.0, 3.0, 1e6])),
    st.tuples(st.just("radius"), st.sampled_from([0.0, 0.05, 0.4])),
    st.tuples(st.just("assigned radius"), st.sampled_from([0.1, 0.3])),
    st.tuples(st.just("rows"), st.integers(0, 20)),
    st.tuples(st.just("copy"), st.sampled_from(["pickle", "deepcopy"])),
)
OPTIONS = st.sampled_from(
    [{}, {}, {}, {"solver": "CLARABEL"}, {"solver": "SCS", "eps": 1e-8}, {"method": "bundle"}]
)


@pytest.mark.parametrize("name", SETS)
@settings(max_examples=5, phases=[Phase.generate])
@given(st.lists(st.tuples(CHANGES, st.integers(0, 1), OPTIONS), min_size=6, max_size=6))
def test_each_solve_equals_that_of_a_new_problem(name, steps):
    now = {"penalty": 4.0, "budget": 3.0, "radius": 0.2, "rows": 0}
    parameters = {k: cp.Parameter(nonneg=k != "budget", value=now[k]) for k in [*now][:3]}
    ambiguity = SETS[name](rows_of(0), parameters["radius"])
    kept = Kept(
        ambiguity, problems_on(ambiguity, parameters["penalty"], parameters["budget"]), parameters
    )
    for problem in kept.problems:
        problem.solve()
    for (what, value), which, options in steps:
        if what == "rows":
            kept.ambiguity.update(rows_of(value))
        elif what == "copy":
            kept = pickle.loads(pickle.dumps(kept)) if value == "pickle" else copy.deepcopy(kept)
        elif what == "assigned radius" and name in WITH_A_RADIUS:
            kept.ambiguity.radius, what = value, "radius"
            kept.parameters.pop("radius", None)
        elif what in kept.parameters:
            kept.parameters[what].value = value
        else:
            continue
        now[what] = value
        options = {} if "method" in options and name not in WITH_POINTS else options
        anew = problems_on(
            SETS[name](rows_of(now["rows"]), now["radius"]), now["penalty"], now["budget"]
        )
        result = dro.solve(kept.problems[which], **options)
        assert result.value == approx(anew[which].solve(), rel=1e-3, abs=1e-4)
        kept.results.append(result)
    for result in kept.results:
        assert result.on_fresh_points(repeats=2).value == approx(result.value, rel=1e-6, abs=1e-6)
