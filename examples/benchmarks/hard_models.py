"""The second family of random_models.py: models on which an answer is hard to check.

Costs are steep or infinite where a search starts, constraints are cones or hold a huge number, the
data lie far from zero, or nothing varies with the outcome at the optimum.

Each kind is written once, for a `view`. `Plain` makes it the reference: plain CVXPY, with one
expression for each point, in the unit 1 and with no shift. `Robust` makes it cvxdro's model. In the
unit u, each cost is u times what it is in the unit 1.
"""

import warnings
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxdro as dro

try:
    from . import hard_sets, judging
except ImportError:  # run as a script
    import hard_sets
    import judging

SHIFTS = [0.0, 0.0, 0.0, 1e3, -1e3, 1e6, 1e9]  # in units
ROUNDING = 4e-12  # of the shift: how far doubles may blur a decision or an outcome


class Model(NamedTuple):
    loss: cp.Expression
    constraints: list
    meets: Callable  # whether the decision, in NumPy, is within a given error of feasible
    slope: float = 0.0  # about how fast the loss moves with a shifted decision, near its optimum
    constant: float = 0.0  # what the shift adds to the loss
    optimum: float | None = None  # in the unit 1, if it has a closed form


class View:
    def __init__(self, unit=1.0, shift=0.0):
        self.unit, self.shift = unit, shift
        self.origin = unit * shift  # where the shift has moved zero
        self.added = []  # the constraints that `worst` and `switches` need

    def centred(self, x):
        """An expression with the shift taken out."""
        return x - self.origin if self.origin else x

    def read(self, x):
        """A variable's value in the unit 1, with the shift taken out."""
        return (x.value - self.origin) / self.unit


class Robust(View):
    def worst(self, drawn, cost, level=0.0):
        """The worst mean of a function of the outcome, or its worst CVaR at this level."""
        random = cost(dro.RandomVariable(drawn.ambiguity(self.unit, self.shift)))
        return dro.max_cvar(random, level) if level else dro.max_expectation(random)

    def switches(self, x, most):
        """Booleans that must be 1 wherever x is positive."""
        on = cp.Variable(x.size, boolean=True)
        self.added.append(x <= most * on)
        return on


class Plain(View):
    def __init__(self, on=()):
        super().__init__()
        self.on = np.array(on)

    def worst(self, drawn, cost, level=0.0):
        worst, rows = hard_sets.worst_by_points(drawn, cost, level)
        self.added += rows
        return worst

    def switches(self, x, most):
        """They are given, and each setting is solved by itself. `most` is too large to bind."""
        self.added += [x[k] == 0 for k in np.flatnonzero(self.on == 0)]
        return cp.Constant(self.on)


def pick(rng, options):
    return options[rng.integers(len(options))]


def any_level(rng):
    return pick(rng, [0.0, 0.0, 0.7])


def newsvendor(miss):
    return cp.sum(cp.maximum(-4 * miss, miss))


def always(error):
    return True


# Costs of the miss e = x - xi, each with its slope. The last two are finite only where e > 0.
STEEP = [
    (lambda e, u: u * cp.exp(-3 * e / u) + e, 2),
    (lambda e, u: u * cp.exp(-12 * e / u) + e, 2),
    (lambda e, u: u * cp.exp(-40 * e / u) + e, 2),
    (lambda e, u: u * (cp.exp(3 * e / u) + cp.exp(-3 * e / u)) / 10, 4),
    (lambda e, u: cp.power(e, 4) / u**3, 3),
    (lambda e, u: u * cp.power(e / u, 8), 4),
    (lambda e, u: u * cp.power(cp.pos(-5 * e / u), 3) + e, 2),
    (lambda e, u: e - 0.2 * u * cp.log(e / u), 2),
    (lambda e, u: e + 0.1 * u**2 * cp.inv_pos(e), 2),
]


def steep(rng, view):
    """A smooth cost that is huge, or not even finite, at the origin."""
    u, x, index = view.unit, cp.Variable(), rng.integers(len(STEEP))
    (cost, slope), barrier = STEEP[index], index >= len(STEEP) - 2
    # A band reaches beyond its points, where a barrier would be infinite.
    drawn = hard_sets.on_rows(rng, hard_sets.table(rng)) if barrier else hard_sets.on_numbers(rng)
    loss, floor = view.worst(drawn, lambda xi: cost(x - xi, u), any_level(rng)), rng.random() < 0.5
    lowest = drawn.points.max() if barrier else 0.0 if floor else -np.inf
    rows = [x >= view.origin] if floor else []
    return Model(loss, rows, lambda error: view.read(x) >= lowest - error, slope)


TRIALS = np.array([[1.0, 0.2], [0.3, 1.0], [1.0, -1.0]])


def information(x):
    """The information matrix of a design that spends x[k] on the k-th trial."""
    return sum(x[k] * np.outer(trial, trial) for k, trial in enumerate(TRIALS))


# Costs of three entries x >= 0 and an outcome d > 0. At x = 0 they or their slopes are infinite.
ON_AN_EDGE = [
    lambda x, d, u: u * d * cp.sum(cp.inv_pos(x)),
    lambda x, d, u: u**2 * d * cp.sum(cp.power(x, -2)),
    lambda x, d, u: -d * cp.sum(cp.log(x / u)),
    lambda x, d, u: -d * cp.sum(cp.sqrt(x)) / u**0.5,
    lambda x, d, u: -d * cp.sum(cp.entr(x / u)),
    lambda x, d, u: u * d * cp.tr_inv(cp.diag(x)),
    lambda x, d, u: u * d * cp.tr_inv(information(x)),
    lambda x, d, u: -d * cp.log_det(information(x) / u),
]


def edge(rng, view):
    """The feasible point nearest the origin is on the edge of the cost's domain, or next to it."""
    u, x, drawn = view.unit, cp.Variable(3), hard_sets.on_numbers(rng)
    cost, prices = pick(rng, ON_AN_EDGE), rng.uniform(0.5, 3, 3)
    floor, budget = pick(rng, [0.0, 1e-8, 1e-6, 1e-3]), pick(rng, [np.inf, np.inf, 1.0])
    loss = view.worst(drawn, lambda d: cost(x, d, u) + prices @ x, any_level(rng))
    rows = [x >= floor * u] + ([cp.sum(x) <= budget * u] if budget < np.inf else [])

    def meets(error):
        return view.read(x).min() >= floor - error and view.read(x).sum() <= budget + error

    return Model(loss, rows, meets)


def in_exponential_cone(y, error):
    a, b, c = y + error * np.array([-1, 1, 1])  # a step into the cone
    return b > 0 and c > 0 and a <= b * np.log(c / b)


def in_power_cone(y, error):
    a, b = y[:2] + error
    return min(a, b) >= 0 and abs(3 * y[2]) <= a**0.3 * b**0.7 + 3 * error


# Constraints on three entries y, each with its check in NumPy. Several have no constant side.
CONES = [
    (lambda y, u: cp.norm(y) <= 0.5 * u, lambda y, error: np.linalg.norm(y) <= 0.5 + error),
    (lambda y, u: cp.sum_squares(y) <= u**2 / 4, lambda y, error: np.linalg.norm(y) <= 0.5 + error),
    (lambda y, u: cp.norm1(y) <= 0.6 * u, lambda y, error: np.abs(y).sum() <= 0.6 + 3 * error),
    (lambda y, u: cp.norm_inf(y) <= 0.3 * u, lambda y, error: np.abs(y).max() <= 0.3 + error),
    (lambda y, u: cp.SOC(y[2] / 2, y[:2]), lambda y, error: np.hypot(*y[:2]) <= y[2] / 2 + error),
    (
        lambda y, u: cp.norm(y[:2]) <= y[2] / 2,
        lambda y, error: np.hypot(*y[:2]) <= y[2] / 2 + error,
    ),
    (
        lambda y, u: cp.bmat([[y[0], 2 * y[1]], [2 * y[1], y[2]]]) >> 0,
        lambda y, error: np.linalg.eigvalsh([[y[0], 2 * y[1]], [2 * y[1], y[2]]])[0] >= -3 * error,
    ),
    (lambda y, u: cp.ExpCone(y[0], y[1], y[2]), in_exponential_cone),
    (lambda y, u: cp.PowCone3D(y[0], y[1], 3 * y[2], 0.3), in_power_cone),
    (lambda y, u: cp.NonNeg(u / 2 - cp.sum(y)), lambda y, error: y.sum() <= 0.5 + 3 * error),
    (
        lambda y, u: cp.sum(cp.power(y, 1.5)) <= u**1.5 / 2,
        lambda y, error: y.min() >= -error and np.sum(np.maximum(y - error, 0) ** 1.5) <= 0.5,
    ),
]
MISSES = [
    (lambda e, u: cp.norm1(e), 3),
    (lambda e, u: newsvendor(e), 12),
    (lambda e, u: cp.norm(e), 2),
    (lambda e, u: cp.sum_squares(e) / u, 6),
]


def cone(rng, view):
    """A ball or a cone that keeps the decision from the data. Half of them are off centre."""
    u, x, drawn = view.unit, cp.Variable(3), hard_sets.on_rows(rng, hard_sets.table(rng, 3))
    (cost, slope), (row, holds) = pick(rng, MISSES), pick(rng, CONES)
    centre = rng.uniform(-1, 2, 3) * rng.integers(2)
    y = view.centred(x) - u * centre if centre.any() else view.centred(x)
    loss = view.worst(drawn, lambda xi: cost(x - xi, u), any_level(rng))
    return Model(loss, [row(y, u)], lambda error: holds(view.read(x) - centre, error), slope)


def fixed_charge(rng, view):
    """Two orders, each with a charge if it is positive: x <= M z, with M far above any order."""
    u, x = view.unit, cp.Variable(2, nonneg=True)
    drawn, charges = hard_sets.on_rows(rng, hard_sets.table(rng, 2)), rng.uniform(0.3, 4.5, 2)
    on = view.switches(x, u * 10.0 ** rng.integers(2, 10))
    loss = u * charges @ on + view.worst(drawn, lambda xi: newsvendor(x - xi), any_level(rng))

    def meets(error):
        paid, orders = np.round(on.value), view.read(x)
        whole = np.abs(on.value - paid).max() <= error
        return whole and orders.min() >= -error and np.all(orders[paid == 0] <= error)

    return Model(loss, [], meets)


# Risks that grow with the miss e = x - xi, in CVXPY and in NumPy, each with its limit.
RISKS = [
    (lambda e, u: e, lambda e: e, 0.0),
    (lambda e, u: cp.pos(e), lambda e: max(e, 0), 0.1),
    (lambda e, u: cp.square(cp.pos(e)) / u, lambda e: max(e, 0) ** 2, 0.05),
    (lambda e, u: u * cp.exp(4 * e / u), lambda e: np.exp(4 * e), 1.0),
]


def no_term(rng, view):
    """The latest time whose risk of being late is within a limit. A few have no such time."""
    u, x, drawn, level = view.unit, cp.Variable(), hard_sets.on_numbers(rng), pick(rng, [0.0, 0.7])
    (risk, in_numpy, limit), earliest = pick(rng, RISKS), pick(rng, [-np.inf] * 4 + [-3, -3, 2.5])
    rows = [view.worst(drawn, lambda xi: risk(x - xi, u), level) <= limit * u]
    rows += [x >= view.origin + earliest * u] if earliest > -np.inf else []

    def meets(error):
        time = view.read(x)
        worst = hard_sets.worst_in_numbers(drawn, lambda xi: in_numpy(time - error - xi), level)
        return worst <= limit and time >= earliest - error

    return Model(-x, rows, meets, slope=1, constant=-view.origin)


# In the kinds below, the loss at the optimum is the same for every outcome.

FREE_ZONES = [
    lambda e, u: cp.sum(cp.pos(-e)),
    lambda e, u: cp.sum(cp.pos(cp.abs(e) - u)),
    lambda e, u: cp.sum_squares(cp.pos(-e)) / u,
    lambda e, u: cp.pos(cp.norm(e) - 1.5 * u),
]


def zero_optimum(rng, view):
    """Some decisions, such as (1, 1) or (2, 2), cost nothing at any point."""
    u, x, drawn = view.unit, cp.Variable(2), hard_sets.on_rows(rng, hard_sets.table(rng, 2))
    cost = pick(rng, FREE_ZONES)
    loss = view.worst(drawn, lambda xi: cost(x - xi, u), any_level(rng))
    return Model(loss, [], always, slope=2, optimum=0.0)


def perfect_fit(rng, view):
    """A regression whose last column is a linear function of the others, with no noise."""
    u, features, slopes = view.unit, hard_sets.table(rng, 2), cp.Variable(2)
    drawn = hard_sets.on_rows(rng, np.c_[features, features @ rng.uniform(0.1, 0.5, 2)])
    cost = pick(rng, [cp.abs, lambda e: cp.square(e) / u, lambda e: cp.huber(e, 0.3 * u) / u])
    loss = view.worst(drawn, lambda xi: cost(xi[:2] @ slopes - xi[2]), any_level(rng))
    return Model(loss, [], always, optimum=0.0)


def all_zero(rng, view):
    """Every activity costs more than it earns, so the best is to do nothing."""
    u, drawn = view.unit, hard_sets.on_rows(rng, hard_sets.table(rng, 3))
    attribute, curved, overhead = rng.random() < 0.5, rng.random() < 0.5, pick(rng, [0.0, 1.0])
    x = cp.Variable(3, nonneg=attribute)
    loss = view.worst(drawn, lambda xi: 2 * u * cp.sum(x) - xi @ x, any_level(rng)) + overhead * u
    loss = loss + u * cp.norm(x) if curved else loss
    rows = [] if attribute else [x >= 0]
    return Model(loss, rows, lambda error: x.value.min() >= -error, optimum=overhead)


def riskless(rng, view):
    """The risky assets lose on average, so all the money goes to the last one, which is safe."""
    u, shares, rate = view.unit, cp.Variable(3, nonneg=True), pick(rng, [0.0, 0.02])
    rows = hard_sets.table(rng, 2)
    drawn = hard_sets.on_rows(rng, rows - rows.mean(axis=0) - 0.05)
    loss = view.worst(drawn, lambda xi: -xi @ shares[:2] - u * rate * shares[2], any_level(rng))

    def meets(error):
        return shares.value.min() >= -error and abs(shares.value.sum() - 1) <= error

    return Model(loss, [cp.sum(shares) == 1], meets, optimum=-rate)


def slack_limit(rng, view):
    """The objective is sure, and the worst-case constraint holds with room at its optimum."""
    u, x, drawn = view.unit, cp.Variable(2), hard_sets.on_rows(rng, hard_sets.table(rng, 2))
    (cost, slope), level = pick(rng, MISSES), any_level(rng)
    target, limit = rng.uniform(0, 2, 2) * rng.integers(2), pick(rng, [4.0, 1e3, 1e6])
    rows = [view.worst(drawn, lambda xi: cp.norm1(x - xi), level) <= limit * u]

    def meets(error):
        miss = hard_sets.worst_in_numbers(drawn, lambda xi: np.abs(view.read(x) - xi).sum(), level)
        return miss <= limit + 2 * error

    return Model(cost(view.centred(x) - u * target, u), rows, meets, slope, optimum=0.0)


def linked(rng, view):
    """Only plain constraints tie the objective's variables to the stock that has the limit."""
    u, drawn, level = view.unit, hard_sets.on_numbers(rng), any_level(rng)
    stock, bought, prices = cp.Variable(), cp.Variable(2, nonneg=True), rng.uniform(1, 3, 2)
    held, exact = pick(rng, [0.0, 0.5, 3.0]), rng.random() < 0.5  # with 3, nothing is bought
    supply = view.origin + held * u + cp.sum(bought)
    shortage = view.worst(drawn, lambda xi: cp.pos(xi - stock), level)
    rows = [shortage <= 0.1 * u, stock == supply if exact else stock <= supply]

    def meets(error):
        there, amounts = view.read(stock), bought.value / u
        short = hard_sets.worst_in_numbers(drawn, lambda xi: max(xi - there - error, 0), level)
        unused = held + amounts.sum() - there
        balanced = -error <= unused <= (error if exact else np.inf)
        return short <= 0.1 and balanced and amounts.min() >= -error

    return Model(prices @ bought, rows, meets, slope=prices.min())


FLAT = [zero_optimum, perfect_fit, all_zero, riskless, slack_limit, linked]
KINDS = [steep, edge, cone, fixed_charge, no_term, *FLAT, steep, edge, cone, no_term, cone]
TAKE_A_SHIFT = [steep, cone, no_term, zero_optimum, slack_limit, linked]


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def draw(seed, view):
    """The seed's model. Every view takes the same draws."""
    model = kind_of(seed)(np.random.default_rng([seed, 23]), view)
    return model._replace(constraints=model.constraints + view.added)


def build(seed):
    """cvxdro's problem, with its model and its view. A third of them maximise minus the loss."""
    rng = np.random.default_rng([seed, 29])
    unit, shift = pick(rng, judging.UNITS), pick(rng, SHIFTS)
    view = Robust(unit, shift if kind_of(seed) in TAKE_A_SHIFT else 0.0)
    model = draw(seed, view)
    objective = cp.Maximize(-model.loss) if rng.random() < 1 / 3 else cp.Minimize(model.loss)
    return cp.Problem(objective, model.constraints), model, view


def references(seed):
    """The seed's model in plain CVXPY, once for each setting of its booleans."""
    settings = product([0.0, 1.0], repeat=2 if kind_of(seed) is fixed_charge else 0)
    return [draw(seed, Plain(on)) for on in settings]


def solved(model):
    return judging.optimum_of(cp.Problem(cp.Minimize(model.loss), model.constraints))


def least_loss(seed):
    return min(solved(each) if each.optimum is None else each.optimum for each in references(seed))


def hard_verdicts(seed):
    """For each method: a word of `judging.verdict`, and the details."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            least = least_loss(seed)
        except judging.Unsolved as error:
            return {"reference": ("unsolved", str(error))}
        return {method: _verdict(seed, method, least) for method in judging.TOLERANCES}


def _verdict(seed, method, least):
    """A decision with the right value is still wrong if it breaks a constraint."""
    problem, model, view = build(seed)
    sense, tolerance = judging.sense_of(problem), judging.TOLERANCES[method]
    blur = ROUNDING * abs(view.shift)
    constant, rounding = sense * model.constant, blur * model.slope
    word, detail = judging.verdict(
        problem, method, sense * least, tolerance, view.unit, constant, rounding
    )
    if word == "right" and problem.status == cp.OPTIMAL and not model.meets(tolerance + blur):
        word, detail = "wrong", f"a constraint is broken: {detail}"
    return word, f"{kind_of(seed).__name__} with the shift {view.shift:g}: {detail}"
