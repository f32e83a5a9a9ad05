"""The manual's code runs, its links lead somewhere, and the layers import one way."""

import ast
import dataclasses
import importlib
import inspect
import json
import operator
import re
from collections import Counter
from pathlib import Path

import cvxpy as cp
import pytest
from matplotlib import pyplot

import cvxdro as dro

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "errors",
    "tolerances",
    "inputs",
    "cvxpy_internals",
    "hooks",
    "display",
    "numerics",
    "bands",
]
LAYERS += ["ambiguity", "expressions", "costs", "modeling", "reformulation"]
LAYERS += ["evaluation", "solvers", "certificates", "decisions", "experiments"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")
    links = re.findall(r"\]\((?!https?:|#)([\w./-]+)(?:#[\w-]+)?\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", text):
        linked = (page.parent / target if target else page).read_text(encoding="utf-8")
        titles = re.findall(r"^#+ (.*)", linked.lower(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("name", dro.__all__)
def test_a_public_docstring_has_every_part(name):
    public = getattr(dro, name)
    text = inspect.getdoc(public)
    wanted = ["See Also", "Examples", *["Returns"] * inspect.isfunction(public)]
    assert [title for title in wanted if f"\n{title}\n---" not in text] == []
    if not dataclasses.is_dataclass(public) and not name.endswith(("Error", "Warning")):
        entries = re.findall(r"^\*{0,2}(\w[\w, ]*)(?: : .*)?\n    \S", text, re.MULTILINE)
        described = {each for entry in entries for each in entry.split(", ")}
        assert set(inspect.signature(public).parameters) <= described


def test_the_course_is_stored_without_outputs():
    notebooks = sorted((ROOT / "examples" / "course").glob("*.ipynb"))
    cells = [cell for each in notebooks for cell in json.loads(each.read_bytes())["cells"]]
    assert len(notebooks) == 6 and not any(cell.get("outputs") for cell in cells)


def test_layers_import_only_from_those_before_them():
    for path in (ROOT / "cvxdro").rglob("*.py"):
        layer = path.relative_to(ROOT / "cvxdro").parts[0].removesuffix(".py")
        if layer != "__init__":
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
            names = [f"{node.module}.{alias.name}" for node in imports for alias in node.names]
            used = {name.split(".")[1] for name in names if name.startswith("cvxdro.")}
            assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), path


@pytest.mark.parametrize(
    "path",
    [
        "bands.base.Band",
        "ambiguity.base.PointAmbiguity",
        "ambiguity.polyhedral.PolyhedralAmbiguity",
        "polytope.MassPolytope",
        "modeling.rules.RULES",
        "modeling.rules.base.Rule",
        "modeling.rules.elementwise.SLOPES",
        "modeling.rules.reductions.FORMULAS",
        "solvers.dispatch.METHODS",
        "solvers.result.Outcome",
    ],
)
def test_released_extension_points_keep_their_paths(path):
    module, _, name = f"cvxdro.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), name) is operator.attrgetter(path)(dro)


def test_a_band_is_one_class():
    class TiltedBand(dro.bands.base.Band):
        support, guarantee, assumptions = (0.0, 1.0), "none", "the density is at most 4 t"

        def _bounds(self, points):
            return 0 * points, 4 * points

    xi = dro.RandomVariable(dro.ConfidenceBandAmbiguity(TiltedBand()))
    assert dro.max_expectation(xi).value == pytest.approx(4 / 3 * (1 - 0.5**1.5), rel=1e-5)


def sources():
    for path in (ROOT / "cvxdro").rglob("*.py"):
        yield path, list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def test_cvxpy_s_private_parts_are_used_in_one_file():
    kinds = (
        cp.Problem(cp.Minimize(0)),
        cp.Variable(),
        cp.Constant(1),
        cp.abs(1),
        cp.Variable() >= 0,
    )
    hidden = {name for kind in kinds for name in dir(kind) if re.match(r"_[a-z]", name)}
    hidden |= {
        "save_value",
        "unpack_results",
        "solve_via_data",
        "dual_variables",
        "get_problem_data",
    }
    for path, nodes in sources():
        if path.name == "cvxpy_internals.py":
            continue
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        assert {name for name in modules if name.startswith("cvxpy.")} <= {"cvxpy.constraints"}, (
            path
        )
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        used = {node.attr for node in attributes if ast.unparse(node.value) != "self"}
        assert not used & hidden, path


def test_a_tolerance_has_a_name():
    for path, nodes in sources():
        functions = [node for node in nodes if isinstance(node, ast.FunctionDef)]
        inside = [
            node for function in functions for line in function.body for node in ast.walk(line)
        ]
        numbers = [node.value for node in inside if isinstance(node, ast.Constant)]
        assert not [n for n in numbers if isinstance(n, float) and 0 < n <= 1e-3], path


def test_no_folder_has_more_than_a_dozen_files():
    folders = Counter(path.parent for path, _ in sources())
    assert max(folders.values()) <= 12, folders
