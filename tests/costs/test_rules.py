"""Every atom, against the same cost written once for each point with a constant outcome."""

import inspect
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxdro as dro
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import NumericCost

pytestmark = pytest.mark.filterwarnings("ignore")

SIZE = 4
A = np.array([[1.0, -2, 0.5, 0], [0.3, 1, -1, 2], [2, 0, 1, -1]])
PSD = A.T @ A


def matrix(v):
    return cp.reshape(v, (2, 2), order="C")


def wide(v):
    return cp.vstack([v[:3], v[1:]])


def definite(v):
    return (matrix(v) + matrix(v).T) / 20 + np.eye(2)


def along_axes(name, *args):
    def build(axis, keepdims):
        return lambda v: getattr(cp, name)(
            wide(v), *args, axis=axis, **({"keepdims": True} if keepdims else {})
        )

    return [
        lambda v: getattr(cp, name)(v, *args),
        build(None, False),
        build(0, False),
        build(1, False),
        build(1, True),
    ]


def on(name, prepare=lambda v: v, *args, **options):
    return lambda v: getattr(cp, name)(prepare(v), *args, **options)


def same(v):
    return v


def cube(v):
    return cp.reshape(cp.hstack([v, 2 * v, -v]), (2, 3, 2), order="C")


# Each recipe takes v, a positive vector that is affine in x and depends on the outcome.
RECIPES = {
    **{
        name: [on(name)]
        for name in (
            "conj",
            "deep_flatten",
            "entr",
            "exp",
            "harmonic_mean",
            "imag",
            "inv_pos",
            "inv_prod",
            "log",
            "log1p",
            "log_normcdf",
            "loggamma",
            "logistic",
            "real",
            "sqrt",
            "square",
            "sum_squares",
            "norm2",
            "std",
            "var",
        )
    },
    **{name: [on(name, lambda v: v - 1.5)] for name in ("abs", "neg", "pos")},
    "xexp": [on("xexp", cp.abs)],
    **{
        name: [on(name, definite)]
        for name in (
            "lambda_max",
            "lambda_min",
            "log_det",
            "tr_inv",
            "von_neumann_entr",
            "psd_wrap",
            "symmetric_wrap",
            "hermitian_wrap",
        )
    },
    **{name: [on(name, wide)] for name in ("normNuc", "sigma_max", "transpose", "mixed_norm")},
    **{name: [on(name, matrix)] for name in ("trace", "upper_tri", "skew_symmetric_wrap")},
    **{
        name: along_axes(name)
        for name in (
            "sum",
            "max",
            "min",
            "mean",
            "ptp",
            "norm1",
            "norm_inf",
            "log_sum_exp",
            "geo_mean",
        )
    },
    **{name: along_axes(name, 2) for name in ("sum_largest", "sum_smallest", "norm")},
    **{
        name: [on(name), on(name, wide, axis=1), on(name, wide, axis=0)]
        for name in ("cumsum", "cummax", "diff")
    },
    **{name: [on(name, definite, 1)] for name in ("lambda_sum_largest", "lambda_sum_smallest")},
    **{
        name: [lambda v, n=name: getattr(cp, n)(v[:2], v[2:]), on(name, same, 2.0)]
        for name in ("kl_div", "rel_entr", "maximum", "minimum")
    },
    **{
        name: [lambda v, n=name: getattr(cp, n)(A[0], v)]
        for name in ("conv", "convolve", "vdot", "scalar_product", "outer", "multiply")
    },
    **{
        name: [lambda v, n=name: getattr(cp, n)([v, np.ones(SIZE), cp.square(v)])]
        for name in ("hstack", "vstack", "concatenate", "stack")
    },
    "block": [lambda v: cp.block([[matrix(v), np.eye(2)], [wide(v)[:, :2], -matrix(v)]])],
    "bmat": [lambda v: cp.bmat([[matrix(v), np.eye(2)], [wide(v)[:, :2], -matrix(v)]])],
    "broadcast_to": [
        on("broadcast_to", same, (3, SIZE)),
        lambda v: wide(v) + v[:3],
        lambda v: cp.maximum(wide(v), v[:3]),
    ],
    "cvar": [on("cvar", same, 0.6)],
    "diag": [on("diag"), on("diag", matrix), on("diag", same, 1)],
    "dotsort": [on("dotsort", same, np.array([3.0, 1.0]))],
    "einsum": [lambda v: cp.einsum("ij,j->i", A, v)],
    "huber": [
        on("huber", lambda v: v - 1.5, 0.3),
        lambda v: cp.huber(v - 1.5, 0.3, v[0] + 1),
    ],
    "kron": [lambda v: cp.kron(A, wide(v)), lambda v: cp.kron(wide(v), A)],
    "matmul": [
        lambda v: A @ v,
        lambda v: v @ A.T,
        lambda v: wide(v) @ A,
        lambda v: A[:, :2] @ wide(v),
        lambda v: sp.csr_array(A) @ v,
        lambda v: np.abs(A) @ cp.square(v),
        lambda v: cube(v) @ A[:2],
    ],
    "matrix_frac": [
        on("matrix_frac", same, PSD + np.eye(SIZE)),
        lambda v: cp.matrix_frac(v[:2], definite(v)),
    ],
    "moveaxis": [on("moveaxis", cube, [0], [2])],
    "partial_trace": [lambda v: cp.partial_trace(cp.outer(v, A[0]), (2, 2), 1)],
    "partial_transpose": [lambda v: cp.partial_transpose(cp.outer(v, A[0]), (2, 2), 1)],
    "permute_dims": [on("permute_dims", cube, [2, 0, 1])],
    "pnorm": [on("pnorm", same, p) for p in (1.5, 3, 0.5, -1)],
    "power": [on("power", same, p) for p in (0, 1, 2, 3, 1.5, 0.3, -2)],
    "promote": [on("promote", lambda v: v[0], (2, 3))],
    "quad_form": [on("quad_form", same, PSD), on("quad_form", same, -PSD)],
    "quad_over_lin": [on("quad_over_lin", wide, 2.0), lambda v: cp.quad_over_lin(v[1:], v[0])],
    "quantum_rel_entr": [lambda v: cp.quantum_rel_entr(definite(v), definite(v[::-1]))],
    "quantum_cond_entr": [lambda v: cp.quantum_cond_entr(cp.kron(np.eye(2), definite(v)), (2, 2))],
    "reshape": [on("reshape", wide, (3, 2), order=order) for order in "CF"],
    "scalene": [on("scalene", lambda v: v - 1.5, 2, 3)],
    "squeeze": [on("squeeze", lambda v: wide(v)[:1])],
    "swapaxes": [on("swapaxes", cube, 0, 1)],
    "tv": [on("tv"), on("tv", wide)],
    "vec": [on("vec", wide, order="F")],
    "vec_to_upper_tri": [on("vec_to_upper_tri", lambda v: v[:3])],
    "index": [
        lambda v: v[::-2],
        lambda v: v[[3, 0, 0]],
        lambda v: wide(v)[1, 1:],
        lambda v: wide(v)[np.eye(2, 3) > 0],
        lambda v: v / A[0, 1],
    ],
}
NOT_DCP = {
    "ceil",
    "condition_number",
    "cumprod",
    "diff_pos",
    "dist_ratio",
    "eye_minus_inv",
    "floor",
    "gen_lambda_max",
    "gmatmul",
    "length",
    "one_minus_pos",
    "pf_eigenvalue",
    "prod",
    "resolvent",
    "sign",
}
CASES = [
    pytest.param(recipe, id=f"{name}-{k}")
    for name, recipes in RECIPES.items()
    for k, recipe in enumerate(recipes)
    if hasattr(cp, name) or name == "index"
]


def as_cost(expression):
    """Unequal weights expose any entry that lands in the wrong place."""
    weights = 1 + np.arange(expression.size).reshape(expression.shape) / 3
    total = cp.sum(cp.multiply(weights, expression))
    return total if total.is_convex() else -total


def check_against_a_loop(build, n_points=SIZE, solve=True):
    """build(xi, x) is a scalar convex cost, for x and xi in [0.5, 1.5]."""
    rng = np.random.default_rng(n_points)
    points, x = rng.uniform(0.5, 1.5, (n_points, SIZE)), cp.Variable(SIZE)
    cost = build(dro.RandomVariable(dro.EmpiricalAmbiguity(points)), x)
    loop = [build(cp.Constant(point), x) for point in points]

    def loop_at(where):
        x.value = where
        return np.array([np.real(np.sum(term.value)) for term in loop])

    here, weights = rng.uniform(0.6, 1.4, SIZE), rng.random(n_points)
    numeric, expected = NumericCost(cost, [x], points), loop_at(here)
    (lifted,) = Lifter(points, [x], lambda: np.ones(SIZE)).expressions([cost])
    close = {"rtol": 1e-8, "atol": 1e-9}
    np.testing.assert_allclose(numeric.costs(here), expected, **close)
    np.testing.assert_allclose(dro.evaluate(cost, points), expected, **close)
    np.testing.assert_allclose(lifted.value, expected, **close)
    assert lifted.is_convex()

    slope = numeric.gradient(here, weights)
    for step in np.concatenate(
        [sign * size * rng.uniform(-1, 1, (4, SIZE)) for sign in (1, -1) for size in (0.1, 0.003)]
    ):
        rise = weights @ (loop_at(here + step) - expected)
        assert rise >= slope @ step - 2e-6 * (1 + np.abs(expected).max())
    if solve:
        box, pull = [x >= 0.5, x <= 1.5], cp.sum_squares(x - here)
        optimum = cp.Problem(cp.Minimize(sum(loop) / n_points + pull), box).solve(cp.CLARABEL)
        problem = cp.Problem(cp.Minimize(dro.max_expectation(cost) + pull), box)
        ours = problem.solve()
        assert ours == pytest.approx(optimum, rel=1e-4, abs=1e-5)
        result = dro.solve(problem, "bundle", tol=1e-4)
        assert result.status == "optimal"
        assert abs(result.value - ours) <= result.gap + 1e-5 * max(abs(ours), 1)


def test_the_recipes_cover_every_public_atom():
    public = {
        name
        for name, item in vars(cp.atoms).items()
        if not inspect.ismodule(item) and name[0].islower()
    }
    assert public - set(RECIPES) - NOT_DCP == {"perspective"}  # it has a test of its own


def usable(build):
    """Skip what this release of CVXPY cannot do with a constant outcome either."""
    x = cp.Variable(SIZE, value=np.ones(SIZE))
    try:
        cost = build(cp.Constant(np.linspace(0.6, 1.4, SIZE)), x)
        problem = cp.Problem(cp.Minimize(cost), [x == 1])
        problem.solve(cp.CLARABEL)
        assert problem.solution.opt_val == pytest.approx(problem.value, rel=1e-4, abs=1e-4)
    except (AssertionError, TypeError, ValueError, NotImplementedError) as error:
        pytest.skip(f"CVXPY {cp.__version__}: {error}")
    return build


@pytest.mark.parametrize("recipe", CASES)
def test_atom(recipe):
    check_against_a_loop(usable(lambda xi, x: as_cost(recipe(cp.multiply(xi, x) + xi[::-1] / 4))))


@pytest.mark.parametrize("recipe", CASES)
def test_atom_of_the_outcome_alone_and_of_x_alone(recipe):
    if recipe in RECIPES["harmonic_mean"]:  # from 1.10, CVXPY asks a constant for its value
        recipe = on("pnorm", same, -1)
    build = usable(lambda xi, x: as_cost(recipe(xi)) * x[0] + xi[0] * as_cost(recipe(x + 0.2)))
    check_against_a_loop(build, n_points=3, solve=False)


PRODUCTS = [
    lambda xi, x: xi @ x,
    lambda xi, x: x @ xi,
    lambda xi, x: as_cost(wide(xi).T @ matrix(x)),
    lambda xi, x: as_cost(matrix(x) @ wide(xi)),
    lambda xi, x: as_cost(matrix(xi) @ cp.square(x - xi)[:2]),
    lambda xi, x: as_cost(wide(x) @ xi[:3]),
    lambda xi, x: as_cost(cp.outer(xi, x)) + as_cost(cp.outer(x, xi[:2])),
    lambda xi, x: as_cost(cp.kron(matrix(xi), wide(x))),
    lambda xi, x: as_cost(cp.convolve(xi[:3], x)),
    lambda xi, x: as_cost(cp.square(x) / xi) + as_cost(x / xi[0]),
    lambda xi, x: xi[0] * cp.norm(x) + as_cost(xi * x[1]),
    lambda xi, x: cp.quad_over_lin(x, xi[0]),
    lambda xi, x: cp.quad_form(xi, cp.diag(x)),
    lambda xi, x: cp.quad_form(x, cp.psd_wrap(cp.diag(xi))),
    lambda xi, x: cp.dotsort(x, xi),
    lambda xi, x: (
        cp.sum(cp.ceil(3 * xi) + cp.floor(3 * xi) + cp.sign(xi[0] - 1) - cp.square(xi)) * x[0]
        + cp.prod(xi)
    ),
    lambda xi, x: cp.sum(
        cp.maximum(cp.reshape(xi, (SIZE, 1), order="F"), cp.reshape(x, (1, SIZE), order="F"))
    ),
]


@pytest.mark.parametrize("build", PRODUCTS)
@pytest.mark.parametrize("n_points", [1, SIZE, 7])
def test_products_of_outcomes_and_variables(build, n_points):
    check_against_a_loop(usable(build), n_points)


def test_outcomes_hidden_inside_atoms():
    points, x, s = np.array([0.5, 1.0, 2.5]), cp.Variable(), cp.Variable(nonneg=True)

    xi = dro.RandomVariable(dro.EmpiricalAmbiguity(points))
    cost = cp.perspective(cp.square(x - xi), s) + cp.huber(x - 9, xi)
    loop = sum(cp.quad_over_lin(x - p * s, s) + cp.huber(x - 9, p) for p in points) / 3
    expected = cp.Problem(cp.Minimize(loop + cp.abs(s - 2)), [s >= 0.5]).solve(cp.CLARABEL)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cost) + cp.abs(s - 2)), [s >= 0.5])
    for method in ("saa", "bundle"):
        assert problem.solve(method=method) == pytest.approx(expected, rel=1e-4)


def test_the_slow_path_says_so_once():
    xi, x = dro.RandomVariable(dro.EmpiricalAmbiguity(np.eye(SIZE) + 1)), cp.Variable(SIZE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.sigma_max(matrix(x - xi)))))
        problem.solve()
        problem.solve()
    assert [
        "one point at a time" in str(w.message) for w in caught if w.category is dro.CvxdroWarning
    ] == [True]


def grown(children):
    """Trees of functions (xi, x) -> vector."""
    unary = st.sampled_from(
        [
            lambda v: v[::-1],
            lambda v: v[[1, 1, 3, 0]],
            lambda v: 2 * v,
            lambda v: -v,
            lambda v: PSD / 5 @ v,
            lambda v: np.abs(PSD) / 5 @ v,
            cp.abs,
            cp.pos,
            cp.huber,
            cp.logistic,
            cp.cumsum,
            lambda v: cp.square(v / 3),
            lambda v: cp.vec(matrix(v).T, order="C"),
            lambda v: cp.hstack([cp.max(v), cp.norm(v), cp.log_sum_exp(v), cp.sum_largest(v, 2)]),
            lambda v: cp.hstack([cp.max(matrix(v), axis=0), cp.sum(matrix(v), axis=1)]),
        ]
    )
    binary = st.sampled_from(
        [
            cp.maximum,
            cp.minimum,
            cp.multiply,
            lambda a, b: a + b,
            lambda a, b: a - b[0],
            lambda a, b: a @ b + b,
        ]
    )

    def node(function, *branches):
        def build(xi, x):
            args = [branch(xi, x) for branch in branches]
            result = function(*args)
            return result if result.is_dcp() else args[0]

        return build

    return st.builds(node, unary, children) | st.builds(node, binary, children, children)


LEAVES = st.sampled_from(
    [lambda xi, x: xi, lambda xi, x: x, lambda xi, x: x - xi, lambda xi, x: cp.Constant(A[0])]
)


@settings(max_examples=150)
@given(st.recursive(LEAVES, grown, max_leaves=8), st.sampled_from([1, SIZE, 5]))
def test_random_trees(tree, n_points):
    check_against_a_loop(lambda xi, x: as_cost(tree(xi, x)) + xi @ x, n_points, solve=False)


@pytest.mark.parametrize("in_a_cone", [False, True])
def test_the_slow_path_grows_linearly_with_the_points(in_a_cone):
    def entries(node):
        """What CVXPY works through as it compiles."""
        return sum(arg.size + entries(arg) for arg in node.args)

    def size_at(count):
        points, x = np.random.default_rng(0).uniform(1, 2, (count, 3)), cp.Variable(3)
        scaled, lifter = (
            cp.multiply(dro.RandomVariable(dro.EmpiricalAmbiguity(points)), x),
            Lifter(points, [x]),
        )
        if in_a_cone:
            return sum(map(entries, lifter.constraint(cp.SOC(scaled[0], scaled[1:]))))
        return entries(lifter.expressions([cp.geo_mean(scaled)])[0])

    assert size_at(40) <= 4 * size_at(10)
