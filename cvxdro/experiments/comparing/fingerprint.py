"""Tell whether two models are the same problem on the reference points.

Equal fingerprints mean the same atoms, constants and parameter values, on the same points with the
same limits on their masses. Names, CVXPY's ids and a set's own points play no part. A model with
anything that this file cannot read in full has no fingerprint, and is the same as no other.
"""

import hashlib
from collections.abc import Callable
from numbers import Number
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.ambiguity.anywhere import AnyPoint
from cvxdro.ambiguity.on_points.cdf_band import CDFBandAmbiguity
from cvxdro.ambiguity.on_points.confidence_band import ConfidenceBandAmbiguity
from cvxdro.ambiguity.on_points.divergence import DivergenceAmbiguity
from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.ambiguity.on_points.kolmogorov_smirnov import KolmogorovSmirnovAmbiguity
from cvxdro.ambiguity.on_points.unimodal import UnimodalAmbiguity
from cvxdro.costs.numeric import NumericVector
from cvxdro.cvxpy_internals import Atom
from cvxdro.experiments.comparing.reference_points import ReferencePoints
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Applied, RandomVariable, Recourse
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.modeling.terms import WorstCase


def _polytope(ambiguity: Any) -> list[Any]:
    polytope = ambiguity.polytope
    return [polytope.limits, polytope.widths, polytope.cap, list(ambiguity.all_cases)]


# What decides a set's worst case, besides its points. A subclass may decide it in another way.
MASSES: dict[type, Callable[[Any], Any]] = {
    ConfidenceBandAmbiguity: lambda each: [each.lower_mass, each.upper_mass],
    EmpiricalAmbiguity: lambda each: each.lower_mass,
    DivergenceAmbiguity: lambda each: [each.weights, each.divergence, each.radius],
    UnimodalAmbiguity: _polytope,
    CDFBandAmbiguity: _polytope,
    KolmogorovSmirnovAmbiguity: _polytope,
    AnyPoint: lambda each: None,
}


class _Unreadable(Exception):
    pass


def fingerprint(points: ReferencePoints) -> bytes | None:
    model, reader = points.model, _Reader(points)
    try:
        reader.read([model.sense, model.problem.objective.expr, model.problem.constraints])
    except _Unreadable:
        return None
    return reader.digest.digest()


class _Reader:
    """Feeds all that it reads to one hash, each thing after its kind and its size."""

    def __init__(self, points: ReferencePoints) -> None:
        self.digest, self._draws = hashlib.sha256(), points.draws
        self._seen: dict[int, tuple[int, Any]] = {}  # holding a node keeps its id from being reused

    def _write(self, *labels: Any) -> None:
        self.digest.update(repr(labels).encode())

    def read(self, thing: Any) -> None:
        if isinstance(thing, cp.Expression | cp.Constraint):
            # A node is known by the order in which it was met, which tells x - x from x - y.
            is_new = id(thing) not in self._seen
            self._write("node", self._seen.setdefault(id(thing), (len(self._seen), thing))[0])
            if is_new:
                self._write(type(thing), thing.shape)
                self.read(self._contents(thing))
        elif isinstance(thing, list | tuple):
            self._write(type(thing), len(thing))
            for each in thing:
                self.read(each)
        elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            self._write(thing.dtype.str, thing.shape)
            self.digest.update(thing.tobytes())
        elif sp.issparse(thing):
            entries = thing.tocoo()
            self.read(["sparse", entries.shape, entries.coords, entries.data])
        elif isinstance(thing, slice):
            self.read(["slice", thing.start, thing.stop, thing.step])
        elif isinstance(thing, np.generic):
            self.read(np.asarray(thing))
        elif thing is None or thing is ... or isinstance(thing, Number | str):
            self._write(thing)
        else:
            raise _Unreadable

    def _contents(self, node: Any) -> Any:
        """Return all that tells a node from another of its type and shape."""
        if type(node).__module__.split(".")[0] not in ("cvxpy", "cvxdro"):
            raise _Unreadable
        if isinstance(node, WorstCase):
            return [node.sense, [self._part(part) for part in node.parts]]
        if isinstance(node, RandomVariable | Applied):
            return node.args  # `_part` has their values
        if isinstance(node, cp.Constant | cp.Parameter):
            return node.value
        if isinstance(node, cp.Variable) and not (isinstance(node, Recourse) and node.tree):
            return sorted(node.attributes.items())
        if isinstance(node, cp.Constraint):
            return [node.args, [each for each in node.get_data() if each is not node.id]]
        if isinstance(node, Atom) and trees.kind(node) != "suppfunc":  # which hides its set
            return [trees.children(node), node.get_data()]
        raise _Unreadable

    def _part(self, part: Part) -> list[Any]:
        sets: list[Any] = [choose(part.ambiguity) for choose in self._draws]
        if type(part) is not PartOnPoints or type(sets[0]) not in MASSES:
            raise _Unreadable
        found = [part.random, part.cost, part.constraints, part.level]
        # A user's function cannot be read, but only its values at the points matter.
        functions = trees.find(Applied, part.cost, *part.constraints)
        for each in dict.fromkeys(sets):
            found += [str(type(each)), each.support, each.points, MASSES[type(each)](each)]
            found += [NumericVector(f, [], each.points).values(np.zeros(0)) for f in functions]
        return found
