"""Which modules a certificate loads, and that a claim or an input set is one module and a line."""

import json
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest

from cegis.checker import claims, controller, plans, prove, search
from cegis.checker.intervals import exactly

from .builders import ROOT, line, network

DISC = {"kind": "quadratic", "centre": [0.0], "matrix": [[1.0]]}
PLANES = {"kind": "planes", "normals": [[1.0], [-1.0]], "offsets": [1.0, 1.0]}
STEERED = {"inputs": {"u": [-1, 1]}, "controller": network("tanh", ([[1.0]], [0.0])) | {"Q": [[1]]}}
FLOWING = {"dt": 0.1, "derivative": {"x": "-x"}, "integrator": "exact"}
LOADED = """import json, sys, cegis.checker as c
assert c.prove(json.loads(sys.argv[1]), arb_only=sys.argv[2] == "True").verdict == "certified"
print(*(name[14:] for name in sys.modules if name.startswith("cegis.checker.")))"""


def documented(heading):
    """The files that docs/checker.md lists under that heading."""
    section = (ROOT / "docs/checker.md").read_text().split(f"### {heading}\n")[1].split("\n#")[0]
    cells = (row.split("|")[1] for row in section.splitlines() if row.startswith("|"))
    return {name for cell in cells for name in re.findall(r"`([a-z][\w/]*)\.py`", cell)}


@pytest.mark.parametrize(
    ("document", "arb_only", "extensions"),
    [
        (line("1.2 * x + u", **STEERED), True, ""),
        (
            line("1.2 * x + u", **STEERED, input_constraints=["u <= 0.9"]),
            True,
            "linear active_sets",
        ),
        (line(dynamics=FLOWING), True, "exact flow periods faces linear"),
        (line() | {"barrier": DISC}, True, "algebraic ellipsoid feedback forms gains safe_set"),
        (line("1.2 * x + u", **STEERED), False, "batch active_sets"),
    ],
)
def test_a_certificate_loads_the_core_and_only_the_extensions_it_needs(
    document, arb_only, extensions
):
    command = [sys.executable, "-c", LOADED, json.dumps(document), str(arb_only)]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = {name.split(".")[0] for name in run.stdout.split()}
    assert "batch.ellipsoid" not in run.stdout
    untrusted = {"steering", "multipliers", "points"}
    assert loaded == documented("The core") | untrusted | set(extensions.split())
    assert untrusted <= documented("What no proof rests on")


def test_the_manual_lists_every_module():
    parts = map(documented, ("The core", "Extensions", "What no proof rests on"))
    modules = {path.stem for path in (ROOT / "cegis/checker").glob("[a-z]*.py")}
    assert {name for part in parts for name in part if "/" not in name} == modules


@pytest.fixture(autouse=True)
def _fresh_regions(monkeypatch):
    monkeypatch.setattr(search, "CELLS_AFTER_GIVING_UP", 0)
    yield
    plans.regions.cache_clear()


@pytest.mark.parametrize("arb_only", [True, False])
@pytest.mark.parametrize(
    "barrier", [line()["barrier"], DISC, PLANES], ids=["net", "disc", "planes"]
)
def test_a_new_claim_is_one_row_and_every_plan_must_prove_it(barrier, arb_only, monkeypatch):
    def ends_below_a_half(cell):
        return cell.step_meets(lambda image: [image[0].shift(exactly(-0.5).ball())])

    monkeypatch.setitem(claims.CLAIMS, "low", claims.Claim("step", ends_below_a_half))
    monkeypatch.setattr(search, "MOST_CELLS", 200)
    monkeypatch.setattr(search, "MOST_CELLS_IN_BATCHES", 200)
    for step, verdict in (("0.41 * x", "certified"), ("0.61 * x", "inconclusive")):
        assert prove(line(step) | {"barrier": barrier}, arb_only=arb_only).verdict == verdict


def test_a_new_input_set_is_one_module_and_one_row(monkeypatch):
    class OnlyZero:
        is_polytope = False

        def __init__(self, system, q):
            pass

        def ranges(self, cost):
            return [exactly(0.0)]

        def models(self, cost):
            return [cost[0].like(exactly(0.0).ball())]

    monkeypatch.setitem(sys.modules, "cegis.checker.zero", SimpleNamespace(OnlyZero=OnlyZero))
    table = {"zero:OnlyZero": lambda system, q: system.problem.get("name") == "zero"}
    monkeypatch.setattr(controller, "INPUT_SETS", table | controller.INPUT_SETS)
    gain = {"kind": "linear", "gain": [[-0.9]], "offset": [0.0], "Q": [[1.0]]}
    for name, verdict in (("box", "certified"), ("zero", "refuted")):
        document = line("1.2 * x + u", **STEERED | {"controller": gain}, name=name)
        assert prove(document | {"barrier": DISC}).verdict == verdict


def test_regions_that_miss_a_claim_prove_nothing(monkeypatch):
    monkeypatch.setattr(search, "regions", lambda plan: plans.regions(plan)[:2])
    finding = prove(line("1.5 * x") | {"barrier": DISC})
    assert finding.verdict == "inconclusive" and "no region covers" in finding.reason
