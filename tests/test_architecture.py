import ast
import graphlib

import pytest

from tests.mutants import MUTANTS
from tests.support import ROOT

# A module may import only from its own layer and those before it.
LAYERS = [
    ["__init__", "errors", "checker"],
    ["support", "result"],
    ["arithmetic"],
    ["system"],
    ["language"],
    ["candidate"],
    ["settings", "tubes"],
    ["learn", "prover", "runtime"],
    ["certificate"],
    ["embedded"],
    ["loop", "gym"],
    ["report"],
    ["session"],
    ["api"],
    ["cli", "__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
SOURCES = sorted(
    path for package in ("cegis", "workers") for path in (ROOT / package).rglob("*.py")
)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    wrong = []
    for path in SOURCES:
        package, part, *_ = path.relative_to(ROOT).with_suffix("").parts
        for name in imported(path):
            root, target, *_ = [*name.split("."), "__init__"]
            if root != "cegis" or (package, part) == ("cegis", "__init__"):
                continue
            apart = package == "workers" or part == "checker"
            if apart or RANK[target] > RANK[part] or {target, part} == {"learn", "prover"}:
                wrong.append(f"{path.relative_to(ROOT)} imports {name}")
    assert not wrong


@pytest.mark.parametrize("name", ["eval", "exec", "compile"])
def test_nothing_runs_text_as_code(name):
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())))
    assert not [node for node in nodes if isinstance(node, ast.Name) and node.id == name]


def test_every_mutant_still_has_its_line():
    sources = {name: (ROOT / "cegis" / name).read_text() for name in MUTANTS}
    assert not [line for name in MUTANTS for line, *_ in MUTANTS[name] if line not in sources[name]]


def test_the_top_of_the_package_is_its_public_face():
    modules = {path.stem for path in (ROOT / "cegis").glob("*.py")}
    assert modules == {
        "__init__",
        "__main__",
        "api",
        "certificate",
        "cli",
        "errors",
        "gym",
        "result",
    }


def test_the_checker_reads_from_top_to_bottom():
    """Imports for types alone count too."""
    needs = {}
    for path in (ROOT / "cegis/checker").glob("[a-z]*.py"):
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        needs[path.stem] = {n.module or alias.name for n in nodes if n.level for alias in n.names}
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("intervals") < order.index("claims") < order.index("search")
