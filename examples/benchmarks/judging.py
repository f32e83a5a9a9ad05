"""What the random models share: how a reference is solved, and how an answer is judged by it."""

import cvxpy as cp
import numpy as np

import cvxdro as dro

TOLERANCES = {"saa": 1e-4, "bundle": 1e-4, "sgd": 1e-2}
UNITS = [1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9]
OF_A_DISTRIBUTION = 1e-4  # how far it may be from its set, and from the value, in the unit 1
TIME_LIMIT = 20  # seconds
CLAIMS = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)  # the statuses that admit no doubt

# A reference goes down its list until a solver is sure of the answer.
CONIC_SOLVERS = [
    {"solver": cp.CLARABEL},
    {"solver": cp.CLARABEL, "max_step_fraction": 0.8, "max_iter": 1000},
    {"solver": cp.CLARABEL, "max_step_fraction": 0.5, "equilibrate_enable": False},
    {"solver": cp.SCS, "eps": 1e-8, "max_iters": 200_000},
]
INTEGER_SOLVERS = [{"solver": cp.HIGHS}, {"solver": cp.SCIPY}]


class Unsolved(Exception):
    """No solver was sure of a reference, so nothing can be judged by it."""


def sense_of(problem):
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


def optimum_of(problem):
    """The optimum of a plain CVXPY problem. It is infinite if that is infeasible or unbounded."""
    for options in INTEGER_SOLVERS if problem.is_mixed_integer() else CONIC_SOLVERS:
        try:
            problem.solve(warm_start=False, **options)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            return problem.value
        if problem.status in (cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED):
            # A ray that improves for ever says nothing of whether any point is feasible.
            feasible = optimum_of(cp.Problem(cp.Minimize(0), problem.constraints)) == 0
            return sense_of(problem) * (-np.inf if feasible else np.inf)
    raise Unsolved("no solver was sure of the reference")


def risk_of(costs, probabilities, level=None):
    """The mean or the CVaR of a discrete distribution, by its definition."""
    if not level:
        return probabilities @ costs
    return min(t + probabilities @ np.maximum(costs - t, 0) / (1 - level) for t in costs)


def verdict_on_a_distribution(distance, attained, value):
    """A word and the details if a worst case is outside its set or misses the value, else None."""
    if not distance <= OF_A_DISTRIBUTION:
        return "wrong", f"the distribution is {distance:.3g} outside its set"
    if not np.isclose(attained, value, OF_A_DISTRIBUTION, OF_A_DISTRIBUTION):
        return "wrong", f"the distribution gives {attained:.7g} for {value:.7g}"
    return None


def reported_bounds(result, sense):
    """Every bound on the optimum that a result states, in the objective's own sign."""
    bounds = list(result.history["bound"]) if len(result.history) else []
    if result.gap is not None and result.value is not None:
        bounds.append(result.value - sense * result.gap)
    return np.array(bounds, dtype=float)


def verdict(problem, method, expected, tolerance, unit, constant=0.0, rounding=0.0, **options):
    """Solve, and return one of these words with the details.

    right    The status is sure, and the value and every bound agree with `expected`.
    wrong    The status is sure and the value is off, or a bound is false under any status.
    warned   The status admits a doubt.
    refused  A ModelError.
    failed   A SolverError.
    crashed  Any other exception.

    `expected` is in the unit 1, and without the `constant` in the problem's value. `rounding` is
    a further error to accept, also in the unit 1.
    """
    try:
        result = dro.solve(problem, method, time_limit=TIME_LIMIT, **options)
    except dro.ModelError as error:
        return "refused", str(error)
    except cp.SolverError as error:
        return "failed", str(error)
    except Exception as error:  # a long run goes on, and lists it
        return "crashed", repr(error)

    value = np.nan if result.value is None else (result.value - constant) / unit
    detail = f"{result.status}, {value:.7g} for {expected:.7g} in the unit {unit:g}"

    def close(number):
        return np.isclose(number, expected, tolerance, tolerance + rounding)

    sense = sense_of(problem)
    for bound in (reported_bounds(result, sense) - constant) / unit:
        if sense * bound > sense * expected and not close(bound):
            return "wrong", f"the bound {bound:.7g} is false: {detail}"
    if result.status not in CLAIMS:
        return "warned", detail
    return "right" if close(value) else "wrong", detail
