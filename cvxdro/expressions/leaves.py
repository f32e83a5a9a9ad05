"""The two leaves that cvxdro adds to CVXPY's expressions."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.base import Ambiguity
from cvxdro.ambiguity.by_pieces.seen_moves import SeenMoves
from cvxdro.ambiguity.by_pieces.wasserstein import WassersteinAmbiguity
from cvxdro.ambiguity.discrete.stated import Probabilities
from cvxdro.ambiguity.updating import start_an_edition
from cvxdro.bands.base import Band
from cvxdro.cvxpy_internals import KeepsIds, Leaf, OpaqueAtom
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.decision_rules import AffineRule, PerSampleRule, Tree, check_rule
from cvxdro.inputs import Array, as_floats, columns, frames
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING, TINY

RECOURSE_ATTRIBUTES = ("nonneg", "nonpos", "integer", "boolean", "bounds")


class RandomVariable(KeepsIds, Leaf):
    """An uncertain outcome whose distribution lies in an ambiguity set.

    Write it wherever a constant could stand, inside `max_expectation`, `min_expectation` or
    `max_cvar`. Its shape is that of one sample, and its sign comes from the set's support.

    Column names index it, and an integer is a position unless it can only be a name. `loc[...]`
    takes names alone. A pandas operand, anywhere in the cost, is matched to the columns by name.

    Parameters
    ----------
    ambiguity : ambiguity set
        The distributions that the outcome may have.
    name : str, optional
        How it is shown in messages and by `explain`.

    See Also
    --------
    max_expectation : The worst mean of a cost in it.
    Recourse : A variable that is chosen once it is known.

    Examples
    --------
    >>> import cvxdro as dro
    >>> dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6]), name="demand")
    RandomVariable('demand', EmpiricalAmbiguity(3 samples))
    """

    placeholder = False  # whether it stands in a term that has no random variable
    sources: Sequence["RandomVariable"] = ()  # those whose columns it joins, if it stands for some
    has_lost_its_sign = False  # through new rows; expressions in it may still have the old one
    _longer: tuple[object, "RandomVariable"] | None = None
    given_name: str | None = None  # the user's own, and not one that was made up

    def __init__(self, ambiguity: Ambiguity, name: str | None = None) -> None:
        if not isinstance(ambiguity, Ambiguity):
            wrapper = "ConfidenceBand" if isinstance(ambiguity, Band) else "Empirical"
            raise ModelError(
                f"RandomVariable takes an ambiguity set, got {shorten(repr(ambiguity), 60)}. "
                f"Wrap it, as in RandomVariable({wrapper}Ambiguity(...))."
            )
        ambiguity.require_sound()
        ambiguity.edition()
        self.ambiguity = ambiguity
        self.id = cp.Variable().id
        self._name = f"xi{self.id}" if name is None else str(name)
        self.given_name = None if name is None else self._name
        nonneg, nonpos = ambiguity.signs
        shape = ambiguity.data.matrix or ambiguity.shape
        super().__init__(shape, nonneg=nonneg, nonpos=nonpos and not nonneg)
        frames.require_a_recent_pandas()

    @property
    def base_set(self) -> Ambiguity:
        """Its set without any facts about means. Those enter a term through its cost."""
        return self.ambiguity.base_set

    def apply(self, function: Callable[[Array], ArrayLike]) -> cp.Expression:
        """Return any NumPy function of the outcome, as a scalar expression.

        `function` maps outcomes of shape (S,) or (S, m) to S numbers.
        """
        if not callable(function):
            raise ModelError(f"apply takes a function of the outcomes, got {shorten(function)}.")
        return Applied(self, function)

    def __getitem__(self, key: Any) -> cp.Expression:
        names = self.ambiguity.data.columns
        several = isinstance(key, list | np.ndarray) or bool(frames.library_of(key))
        keys = list(key) if several and np.ndim(key) else [key]
        plain = (slice, bool, np.bool_, type(None), type(...), list, np.ndarray)
        by_axis = isinstance(key, tuple) and not (names and isinstance(names[0], tuple))
        if frames.is_pandas_index(key) and names:
            return self.loc[key]
        if frames.row_index(key) is not None and key.dtype == bool:
            return super().__getitem__(columns.marked(key, names, self.size, "The mask"))
        if by_axis or any(isinstance(each, plain) for each in keys) or len(self.shape) > 1:
            return super().__getitem__(key)
        if not several and names and key in _first_levels(names) and not columns.is_integer(key):
            return self.loc[key]
        owner, remedy = f"The random variable {self._name}", f"{self._name}.loc[...]"
        places = columns.located(keys, names, self.size, owner, remedy)
        return self._at(places if several else places[0])

    def __iter__(self) -> Iterator[cp.Expression]:
        if not self.shape:
            raise TypeError(f"The random variable {self._name} is a scalar, and has no entries.")
        return (Leaf.__getitem__(self, place) for place in range(self.shape[0]))

    def follow_its_set(self) -> None:
        """Give up a sign that the set's new rows do not have."""
        for name, holds in zip(("nonneg", "nonpos"), self.ambiguity.signs):
            if self.attributes[name] and not holds:
                self.attributes[name], self.has_lost_its_sign = False, True

    @property
    def with_its_move(self) -> "RandomVariable":
        """The longer outcome that a rule for each sample sees."""
        if not isinstance(self.ambiguity, WassersteinAmbiguity):
            raise ModelError(
                f'rule="per-sample" needs a WassersteinAmbiguity, and {self._name} has a '
                f'{type(self.ambiguity).__name__}. Use rule="affine", or no rule if it has points.'
            )
        if self._longer is None or self._longer[0] is not self.ambiguity.data:
            longer = RandomVariable(SeenMoves(self.ambiguity), self._name)
            self._longer = self.ambiguity.data, longer
        return self._longer[1]

    @property
    def loc(self) -> "_ByName":
        """`loc[name]` and `loc[names]` pick columns by name, also where the names are integers."""
        return _ByName(self)

    def _at(self, places: int | list[int]) -> cp.Expression:
        return Leaf.__getitem__(self if self.shape else cp.reshape(self, (1,), order="C"), places)

    def cast(self, other: Any) -> Any:
        """Return an operand as a constant. A series or a frame keeps only this variable's columns.

        CVXPY calls this before it compares shapes. A term matches all other labels when it is made.
        """
        if not frames.library_of(other):
            return Leaf.cast(other)
        other, names = frames.eager(other), self.ambiguity.data.columns
        for axis, labels in enumerate(frames.axis_labels(other) if names and self.shape else ()):
            longer = labels and names and len(labels) > len(names) and set(names) <= set(labels)
            if labels and (longer or not frames.is_frame(other)):
                kept = columns.positions_in(labels, names, "The other operand")
                if kept is not None:
                    other = frames.by_position(other)[(slice(None), kept) if axis else kept]
                break
        constant = cp.Constant(as_floats(other, "The other operand"))
        cvxpy_internals.set_labels(constant, frames.axis_labels(other))
        return constant

    cast_to_const = cast  # the name that CVXPY calls before 1.10

    def name(self) -> str:
        return self._name

    def is_constant(self) -> bool:
        return True

    @cached_property
    def _eigenvalues(self) -> Array | None:
        """Those of every outcome, each over its largest, if all are known and symmetric."""
        if self.ndim != 2 or self.shape[0] != self.shape[1] or not self.base_set.only_at_points:
            return None
        ambiguity: Any = self.base_set
        matrices = ambiguity.points.reshape(-1, *self.shape)
        matrices = matrices / np.maximum(np.abs(matrices).max(axis=(1, 2), keepdims=True), TINY)
        is_symmetric = np.abs(matrices - matrices.transpose(0, 2, 1)).max() <= ROUNDING
        return np.linalg.eigvalsh(matrices) if is_symmetric else None

    def is_symmetric(self) -> bool:
        return self.is_scalar() or self._eigenvalues is not None

    is_hermitian = is_symmetric

    def is_psd(self) -> bool:
        return self._eigenvalues is not None and bool(self._eigenvalues.min() >= -ROUNDING)

    def is_nsd(self) -> bool:
        return self._eigenvalues is not None and bool(self._eigenvalues.max() <= ROUNDING)

    @property
    def grad(self) -> dict[Any, Any]:
        return {}

    @property
    def value(self) -> NoReturn:
        raise ModelError(
            f"The random variable {self._name} has no single value. Use max_expectation(cost) for "
            "the worst case, or evaluate(cost, samples) for the cost at given outcomes."
        )

    def canonicalize(self) -> NoReturn:
        raise outside_expectation(self)

    def __repr__(self) -> str:
        return f"RandomVariable({self._name!r}, {self.ambiguity!r})"


class _ByName:
    def __init__(self, random: RandomVariable) -> None:
        self._random = random

    def __getitem__(self, key: Any) -> cp.Expression:
        random, names = self._random, self._random.ambiguity.data.columns
        owner = f"The random variable {random.name()}"
        if isinstance(key, list | np.ndarray) or frames.library_of(key):
            return random._at([columns.position_of(each, names, owner) for each in key])
        if names and key not in names and key in _first_levels(names):
            return random._at([k for k, first in enumerate(_first_levels(names)) if first == key])
        return random._at(columns.position_of(key, names, owner))


def _first_levels(names: Sequence[Any]) -> list[Any]:
    """Return the outermost label of each column under a MultiIndex, and else nothing."""
    return [name[0] for name in names if isinstance(name, tuple)]


def refresh_signs(randoms: Sequence[RandomVariable], *roots: Any) -> None:
    """Keep the DCP rules from using a sign that some random variables no longer have."""
    for random in randoms:
        random.follow_its_set()
    if any(random.has_lost_its_sign for random in randoms):
        cvxpy_internals.forget_signs(n for n in trees.walk(roots) if not isinstance(n, list))


def holds_an_outcome(expression: cp.Expression) -> bool:
    return bool(trees.find((RandomVariable, Recourse, Probabilities), expression))


class Applied(OpaqueAtom):
    """A user's NumPy function of one random variable."""

    def __init__(self, outcome: cp.Expression, function: Callable[[Array], ArrayLike]) -> None:
        self.function = function
        super().__init__(outcome)

    def at(self, outcomes: Array) -> Array:
        result = np.asarray(self.function(outcomes.copy()), dtype=float)
        if result.shape not in ((len(outcomes),), (len(outcomes), 1)):
            raise ModelError(
                f"The function in {self.name()} must return one number for each of the "
                f"{len(outcomes)} outcomes, but returned shape {result.shape}."
            )
        return result.reshape(-1, 1)

    def numeric(self, values: Sequence[Array]) -> float:
        return self.at(np.asarray(values[0])[None]).item()

    def get_data(self) -> list[Any]:
        return [self.function]

    def name(self) -> str:
        return f"{getattr(self.function, '__name__', 'function')}({self.args[0].name()})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False


class AtMost(OpaqueAtom):
    """1 in each entry where the first argument is at most the second, and 0 elsewhere."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def numeric(self, values: Sequence[Array]) -> Array:
        # 0.1 * 30 is above 3 in floating point, and the ends of an event count.
        return 1.0 * (values[0] <= values[1] + FLOAT_NOISE * np.abs(np.nan_to_num(values[1])))

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return idx == 1

    def is_decr(self, idx: int) -> bool:
        return idx == 0

    def name(self) -> str:
        return f"1{{{self.args[0].name()} <= {self.args[1].name()}}}"


class FactMultiplier(cp.Variable):
    """The price θ of a fact about a mean. A term adds it to its cost, and no user writes it."""


class SecondStage(NamedTuple):
    cost: cp.Expression
    constraints: tuple[cp.Constraint, ...]
    sense: int


class Recourse(KeepsIds, cp.Variable):
    """A variable that is chosen after the outcome is known.

    It has one value for each of the set's points. Terms of one problem that use the same `Recourse`
    share those values.

    Parameters
    ----------
    shape : int or tuple, optional
        As for `cvxpy.Variable`.
    rule : {"affine", "per-sample"}, optional
        "affine" is intercept + slopes @ outcome. That restricts it, but works under every set.
        Under a Wasserstein ball, "per-sample" gives each sample its own rule, in the move and its
        length. That is tighter, and at other outcomes the second stage is solved afresh.
    depends_on : column positions or names, optional
        The columns that are known when the choice is made; () for none. Booleans shaped like the
        slopes say it entry by entry. With no rule, rows that agree in them share a choice.
    **attributes
        `name`, `nonneg`, `nonpos`, `integer`, `boolean` and `bounds`, as for `cvxpy.Variable`.

    Attributes
    ----------
    values : array of shape ``(S, *shape)``, or None
        After a solve with no rule, the choice at each point.
    intercept, slopes : arrays of shapes `shape` and ``(*shape, m)``, or None
        After a solve, the rule. With "per-sample" each has a first axis for the samples, and the
        slopes are in the move from the sample and, last, in its length.

    See Also
    --------
    max_expectation : Its `subject_to` ties a recourse to the outcome.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> demand = dro.RandomVariable(dro.EmpiricalAmbiguity([1, 3]))
    >>> order, top_up = cp.Variable(), dro.Recourse(nonneg=True)
    >>> cost = dro.max_expectation(order + 1.5 * top_up, [order + top_up >= demand])
    >>> print(round(cp.Problem(cp.Minimize(cost)).solve(), 4))
    2.5
    """

    def __init__(
        self,
        shape: int | tuple[int, ...] = (),
        *,
        rule: str | None = None,
        depends_on: Any = None,
        **attributes: Any,
    ) -> None:
        check_rule(rule, depends_on, attributes)
        for key, value in attributes.items():
            partial = key in ("integer", "boolean") and not isinstance(value, bool)
            if key not in (*RECOURSE_ATTRIBUTES, "name") or partial:
                raise ModelError(
                    f"Recourse does not take {key}={shorten(value, 40)}. It takes "
                    f"{', '.join(RECOURSE_ATTRIBUTES)}; put anything else in subject_to."
                )
        super().__init__(shape, **attributes)
        self.rule, self._depends_on = rule, depends_on
        if frames.is_frame(depends_on) and len(self.shape) == 1:  # its rows are our entries
            cvxpy_internals.set_labels(self, (frames.row_labels(depends_on),))
        self.policy: AffineRule | PerSampleRule | None = None
        self.tree: Tree | None = None
        self._made_for: object = None  # the data of its set
        self.values: Array | None = None
        # The terms that it has appeared in, for `evaluate` on a bare cost.
        self.second_stages: list[SecondStage] = []

    def react_to(self, random: RandomVariable) -> None:
        """Make its rule or its tree, if it has one, for this random variable."""
        name, known = self.name(), self.policy or self.tree
        if known is not None and known.random is not random:
            raise ModelError(
                f"The rule {name} reacts to two random variables. Give each its own Recourse, or "
                "join them in one vector variable."
            )
        if (
            known is not None
            and self.rule != "affine"
            and random.base_set.data is not self._made_for
        ):
            start_an_edition(self)  # a tree or a rule for each sample follows the set's rows
            known = self.values = None
        self._made_for = random.base_set.data
        if known is None and self.rule == "affine":
            self.policy = AffineRule(name, self.shape, self._depends_on, random)
        elif known is None and self.rule:
            self.policy = PerSampleRule(name, self.shape, random, random.with_its_move)
        elif known is None and self._depends_on is not None:
            self.tree = Tree(name, self.shape, self._depends_on, random)

    @property
    def intercept(self) -> Array | None:
        return None if self.policy is None else self.policy.intercept

    @property
    def slopes(self) -> Array | None:
        return None if self.policy is None else self.policy.slopes

    @property
    def bound_constraints(self) -> list[cp.Constraint]:
        """Its `bounds`, which may hold parameters and the outcome."""
        return [] if self.attributes["bounds"] is None else self.domain

    def without_bounds(self) -> "Recourse":
        """Return a new one with the same choices on its tree, if it has one, but no `bounds`."""
        flags = {key: self.attributes[key] for key in RECOURSE_ATTRIBUTES if key != "bounds"}
        plain = Recourse(self.shape, name=self.name(), **flags)
        plain.tree, plain.values = self.tree, self.values
        return plain

    def __repr__(self) -> str:
        return f"Recourse({self.shape}, {self.name()})"


def has_integers(variables: Sequence[cp.Variable]) -> bool:
    return any(each.attributes[key] for each in variables for key in ("integer", "boolean"))


def outside_expectation(leaf: cp.Expression) -> ModelError:
    kind = "recourse" if isinstance(leaf, Recourse) else "random"
    return ModelError(
        f"The {kind} variable {leaf.name()} stands outside any expectation. Wrap the cost in "
        "max_expectation(cost), and pass constraints on each outcome as its subject_to=[...]. "
        "For a chance constraint write min_probability(event) >= level, or max_cvar."
    )
