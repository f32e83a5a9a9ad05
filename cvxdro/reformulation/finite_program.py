"""The ordinary convex program that stands for a model on fixed points."""

from collections.abc import Collection, Mapping
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.costs import second_stage
from cvxdro.costs.lifting import RELATIONS, Lifter
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import Epigraph, Finding, Part


class FiniteProgram:
    """Each term replaced by the dual of its worst case.

    `cases` are those of each part's set to include. `reference` is an x at which to measure the
    arguments of powers, or None to leave them as they are. Parameters enter by value, unless
    `symbolic`.
    """

    def __init__(
        self,
        model: Model,
        cases: Mapping[Part, Collection[int]],
        reference: Array | None,
        symbolic: bool = False,
    ) -> None:
        self.symbolic = symbolic
        self._reference, self.used_reference = reference, False
        # It keeps no reference to the user's problem, so that it can be dropped along with that.
        self._variables, self._parts = model.variables, model.parts
        self._originals = model.problem.constraints
        self._lifters: dict[int, Lifter] = {}
        self._second_stage: dict[tuple[int, int], tuple[cp.Constraint, list[cp.Constraint]]] = {}
        self.epigraphs: dict[Part, Epigraph] = {}
        _check_recourse(model)
        held: dict[int, tuple[Part, dict[int, cp.Constraint]]] = {}
        for part in model.parts:
            self.epigraphs[part] = part.epigraph(self._lifter(part), cases[part])
            held.setdefault(id(part.random), (part, {}))[1].update(
                zip(map(id, part.constraints), part.constraints)
            )
        self.held_constraints: list[cp.Constraint] = []
        for part, rows in held.values():
            self._enforce(part.random, list(rows.values()))

        duals = [reduce(add, [self.epigraphs[p].value for p in term.parts]) for term in model.terms]
        self._constraints = [model.with_terms(c, duals) for c in model.constraints]
        added = [c for epigraph in self.epigraphs.values() for c in epigraph.constraints]
        self.held_constraints += [
            c for one in self._lifters.values() for c in one.recourse_bounds()
        ]
        added += self.held_constraints
        objective = cp.Minimize(model.with_terms(model.loss, duals))
        self.problem = cp.Problem(objective, self._constraints + added)

    def _lifter(self, part: Part) -> Lifter:
        if part.ambiguity is part.random.ambiguity or part.random.ambiguity.only_at_points:
            return self._shared_lifter(part.random)
        return Lifter(part.points, self._variables, self._measure_at, self.symbolic)

    def _shared_lifter(self, random: Any) -> Lifter:
        """One for each random variable, so that terms share their recourse."""
        if id(random) not in self._lifters:
            own = random.ambiguity
            points, variables = own.points if own.has_points else own.anchors, self._variables
            self._lifters[id(random)] = Lifter(points, variables, self._measure_at, self.symbolic)
        return self._lifters[id(random)]

    def _enforce(self, random: Any, constraints: list[cp.Constraint]) -> None:
        if not constraints:
            return
        lifter = self._shared_lifter(random)
        for row in constraints:
            if random.ambiguity.has_points:
                self._second_stage[id(random), id(row)] = row, lifter.constraint(row)
                self.held_constraints += self._second_stage[id(random), id(row)][1]
            elif not trees.find(RandomVariable, row):
                self.held_constraints.append(row)
        self.held_constraints += whole_support.everywhere(random, constraints, lifter)

    def _measure_at(self) -> Array | None:
        self.used_reference = True
        return self._reference

    def duals(self) -> list[tuple[cp.Constraint, list[Any]]]:
        """After a solve, the dual values of the user's own constraints."""
        pairs = zip(self._originals, self._constraints)
        found = [(original, cvxpy_internals.read_duals(used)) for original, used in pairs]
        for (random, _), (original, lifted) in self._second_stage.items():
            if type(original) in RELATIONS:
                duals = self._lifters[random].unstack(lifted[0].dual_value, original.shape)
                found.append((original, [duals]))
        return found

    def findings(self, tolerance: float) -> tuple[dict[Part, Finding], dict[int, Array | None]]:
        """After a solve, what it shows of each part, and the choices of each `Recourse`."""
        findings: dict[Part, Finding] = {}
        choices: dict[int, Array | None] = {}
        for part, epigraph in self.epigraphs.items():
            multiplier = None if epigraph.multiplier is None else float(epigraph.multiplier.value)
            findings[part] = Finding(multiplier, None, _probabilities(epigraph), tolerance)
        staged: dict[int, list[Part]] = {}
        for part in (part for part in self._parts if part.recourse):
            staged.setdefault(id(part.random), []).append(part)
        for key, parts in staged.items():
            constraints = list({id(c): c for part in parts for c in part.constraints}.values())
            solved = [self.epigraphs[part].solved_costs() for part in parts]
            lifter = Lifter(parts[0].points, [], lambda: np.zeros(0))
            choices |= self._lifters[key].recourse_values()
            polished = second_stage.polish(lifter, [p.cost for p in parts], constraints, solved)
            choices |= lifter.recourse_values() if polished else {}
            for part, costs in zip(parts, polished or solved):
                own = set(map(id, part.constraints))
                shared = [c for c in constraints if id(c) not in own]
                findings[part] = findings[part]._replace(costs=costs, shared_constraints=shared)
        return findings, choices


def _probabilities(epigraph: Epigraph) -> Array | None:
    duals = [link.dual_value for link in epigraph.links]
    if any(dual is None for dual in duals):
        return None
    masses = np.maximum(np.sum(duals, axis=0), 0.0)
    return masses / masses.sum() if masses.sum() > 0 else None


def _check_recourse(model: Model) -> None:
    reacts_to: dict[int, int] = {}
    for part in model.parts:
        for recourse in part.recourse:
            if reacts_to.setdefault(id(recourse), id(part.random)) != id(part.random):
                raise ModelError(
                    f"The recourse variable {recourse.name()} reacts to two random variables. "
                    "Give each its own Recourse, or join them in one vector variable."
                )
