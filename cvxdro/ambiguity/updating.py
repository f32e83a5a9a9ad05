"""New rows for a set, while earlier results keep the old ones.

An update gives the set a new `__dict__`, and so a new *edition*. A term does the same when it
follows its sets. An earlier result has kept the old dicts, and lends them back while it is read.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxdro.ambiguity.coverage import Coverage
from cvxdro.ambiguity.subclasses import is_a_users
from cvxdro.errors import DataError
from cvxdro.inputs import as_positive
from cvxdro.inputs.observations import Observations
from cvxdro.inputs.radius import as_price, as_radius
from cvxdro.inputs.recipe import Recipe, on_other_rows

# The options that can be assigned, each with its check.
ASSIGNABLE: dict[str, Callable[[Any], Any]] = {
    "radius": as_radius,
    "price": as_price,
    "mean_radius": partial(as_positive, name="mean_radius", allow_zero=True),
    "covariance_scale": partial(as_positive, name="covariance_scale"),
}
DATA = ("samples", "points", "band", "support")
EACH_BY_ITSELF = (
    "Nothing says which sets of this intersection the rows are for. Call update on each of those, "
    "and the intersection follows."
)


class Latest:
    """`change` is another object whenever anything has had its dict replaced."""

    change = object()


def start_an_edition(owner: Any, state: dict[str, Any] | None = None) -> None:
    """Give an object a new dict, by default a copy of its own. The old one stays as it is."""
    state = dict(vars(owner)) if state is None else state
    state["_edition"] = object()
    _swap(owner, state)


def _swap(owner: Any, state: dict[str, Any]) -> None:
    object.__setattr__(owner, "__dict__", state)
    Latest.change = object()


class Editions:
    """The present dicts of some objects."""

    def __init__(self, owners: Iterable[Any]) -> None:
        self._states = [(owner, vars(owner)) for owner in owners]
        self._current_at = Latest.change

    def _replaced(self) -> list[tuple[Any, dict[str, Any]]]:
        if self._current_at is Latest.change:
            return []
        found = [
            (k, v) for k, v in self._states if vars(k).get("_edition") is not v.get("_edition")
        ]
        self._current_at = None if found else Latest.change
        return found

    @property
    def are_current(self) -> bool:
        return not self._replaced()

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Let the objects have those dicts again for a while."""
        later = [(owner, vars(owner), state) for owner, state in self._replaced()]
        try:
            for owner, _, state in later:
                _swap(owner, state)
            yield
        finally:
            for owner, state, _ in later:
                _swap(owner, state)


class Updatable:
    """The part of every set that lets its rows change."""

    _recipe: Recipe | None = None
    _edition: object = None
    _is_a_copy = False
    _assigned_at: object = None  # another object after any attribute is assigned
    _was_solved_on = False
    _earlier_rows: Sequence[Observations] = ()  # those that its latest decision rests on
    _tuned_rows: Sequence[Observations] = ()  # those that chose its options

    def update(self, samples: ArrayLike, **per_row: Any) -> None:
        """Make this the set with the same options on new rows.

        Every problem on it then solves as if it were built anew. Earlier results and certificates
        keep their values, and rows that are refused change nothing.

        Parameters
        ----------
        samples : array or table
            Any number of rows, with the set's columns.
        **per_row
            `weights` or `censored`, if the set takes them. One that it was built with must be
            passed again.
        """
        self._become(on_other_rows(self, samples, per_row))

    def _become(self: Any, new: Any) -> None:
        if (new.shape, new.data.matrix) != (self.shape, self.data.matrix):
            raise DataError(
                f"An outcome of the set has the shape {self.data.matrix or self.shape}, and a new "
                f"row has {new.data.matrix or new.shape}. Pass the same columns."
            )
        if new.data.columns != self.data.columns:  # costs were matched to the old names, if any
            new.data = new.data.but(columns=self.data.columns)
        # Its options were tuned. An intersection's own void comes again, and spares its sets.
        if self.coverage.void and not new.coverage.void:
            new.void_guarantee(self.coverage.void)
            new._tuned_rows = self._tuned_rows or [self.possible_rows]
        earlier = [*self._earlier_rows, *([self.possible_rows] if self._was_solved_on else [])]
        start_an_edition(self, vars(new) | {"_earlier_rows": earlier, "_was_solved_on": False})

    def note_a_solve(self, warm: bool) -> None:
        """Let its present rows count as fitted until a solve starts afresh, even after an update.

        A `warm` solve starts from the last decision, and may stay there.
        """
        vars(self).update(_was_solved_on=True, _earlier_rows=self._earlier_rows if warm else ())

    @property
    def members(self) -> list[Any]:
        """The sets that it is made of, and last the set itself."""
        return [self]

    @property
    def inputs(self) -> list[cp.Expression]:
        """The parameters that it reads by value, such as a mean. A new value builds it again."""
        return [each for k in self.members if k._recipe for each in k._recipe.inputs]

    def edition(self) -> list[object]:
        """Follow its `inputs` and members, and return what changes whenever it is built again."""
        for member in self.members:
            member._catch_up()
        return [member._edition for member in self.members]

    def _catch_up(self) -> None:
        if self._recipe and self._recipe.is_out_of_date:
            kind: Any = next(k for k in type(self).__mro__ if not is_a_users(k))
            new = kind(self._recipe.rows, **self._recipe.options)
            if kind is not type(self):  # a user's subclass keeps what it has added
                new.__dict__ = vars(self) | vars(new)
            self._become(new)

    def __copy__(self) -> Any:
        """Return a shallow copy. The package changes such copies freely, as a user must not."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _is_a_copy=True)
        return other

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_an_option(name):
            self._assign_an_option(name, value)
        else:
            super().__setattr__(name, value)
        vars(self)["_assigned_at"] = object()

    def _is_an_option(self, name: str) -> bool:
        """Return whether a user who assigns this would expect the set to change."""
        if self._is_a_copy or is_a_users(type(self)):
            return False
        if self._recipe:
            return name in (*DATA, *ASSIGNABLE, *self._recipe.accepted)
        if hasattr(type(self).__init__, "leaves_a_recipe"):
            return False  # it is being built
        return name == "samples" or (name in ASSIGNABLE and len(self.members) > 1)

    def _assign_an_option(self, name: str, value: Any) -> None:
        """Take a new value as a new set would, or refuse it. It must not be ignored."""
        recipe = self._recipe
        is_taken = recipe and name in ASSIGNABLE and name in recipe.accepted
        if recipe is None or not is_taken or getattr(self, name) is None:
            remedy = "Build a new set."
            if name in DATA and name != "support":
                remedy = "Call ambiguity.update(samples) for new rows, or build a new set."
            elif len(self.members) > 1:
                remedy = "Assign it on the set that was intersected."
            raise AttributeError(f"The {name} of this set cannot be assigned. {remedy}")
        checked = ASSIGNABLE[name](value)
        start_an_edition(self)
        vars(self).update({name: checked, "_recipe": recipe.but(**{name: value})})
        if name == "radius":  # only a default one has a guarantee
            vars(self)["coverage"] = Coverage(void=vars(self).get("coverage", Coverage()).void)
