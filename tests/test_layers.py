"""Imports follow the architecture, and results show only what the reference lists."""

import ast
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxkl

PACKAGE = Path(cvxkl.__file__).parent
REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
# Each may import its own line and those before it.
LAYERS = [
    ("_errors", "_clock", "_display"),
    ("_model",),
    ("mirror", "_presolve", "_solvers"),
    ("_integer",),
    ("_expressions",),
    ("_canon",),
    ("_solve", "_analysis"),
    ("_trust_region",),
    ("__init__",),
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imports():
    """Pairs of a layer and the dotted name of something that it imports."""
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((layer, stem + alias.name) for alias in node.names)


def test_no_layer_imports_a_later_one():
    ours = [(layer, name) for layer, name in imports() if name.startswith("cvxkl.")]
    assert len(ours) > 100
    assert [pair for pair in ours if RANK[pair[1].split(".")[1]] > RANK[pair[0]]] == []


def test_only_the_front_end_reaches_into_cvxpy():
    found = list(imports())
    assert {layer for layer, name in found if name.startswith("cvxpy.")} == {
        "_canon",
        "_expressions",
    }
    assert not {layer for layer, name in found if name == "cvxpy"} & {
        "_model",
        "mirror",
        "_solvers",
    }


def results(name):
    w, cap, start = cp.Variable(3), cp.Parameter(value=0.4), np.full(3, 1 / 3)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.5, 0.3, 0.2])), [cp.sum(w) == 1, w <= cap])
    problem.solve(method="cvxkl")
    if name == "mirror.minimize":
        return [cvxkl.mirror.minimize(lambda x: (x @ x, 2 * x), start)]
    if name == "trust_region":
        run = cvxkl.trust_region(problem, start, 0.1)
        return [run, *run]
    if name == "diagnose":
        cap.value = 0.3
    arguments = {"path": (cap, 0.4, 0.5, 2), "compare": (["newton", "ipf"],)}
    return [getattr(cvxkl, name)(problem, *arguments.get(name, ()))]


@pytest.mark.parametrize(
    "name", ["explain", "compare", "diagnose", "report", "path", "trust_region", "mirror.minimize"]
)
def test_a_result_has_the_members_that_the_reference_lists(name):
    line = re.search(rf"^\| \[?`{name}\(.*? \| (.*)", REFERENCE.read_text("utf-8"), re.MULTILINE)
    listed = set(re.findall(r"`(\w+)[^`]*`", line[1])) - {"len", "result"}
    members = {key for result in results(name) for key in dir(result) if key[0] != "_"}
    assert members == listed | {"to_pandas"}
