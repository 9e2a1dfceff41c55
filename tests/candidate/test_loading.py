import copy
import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cegis
from cegis.candidate.loading import load_candidate
from tests.support import DATA, candidate_for, diamond, shrinking

VANDERPOL = cegis.Problem.from_file("vanderpol")
GOOD = json.loads((DATA / "vanderpol.json").read_text())
CERTIFICATE = json.loads((DATA / "certificates/pendulum.json").read_text())


def changed(document, path, value):
    document = holder = copy.deepcopy(document)
    for part in path[:-1]:
        holder = holder[part]
    holder[path[-1]] = value
    return document


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (
            ("barrier", "layers", 1, "weight", 0),
            [1.0],
            r"barrier.layers\[1\].weight: the shape does not fit",
        ),
        (
            ("barrier", "layers", 0, "bias"),
            [1.0],
            r"barrier.layers\[0\].bias: the shape does not fit",
        ),
        (
            ("barrier", "layers", 0, "weight", 3, 1),
            float("nan"),
            r"weight\[3\]\[1\]: it should be a finite",
        ),
        (("barrier", "layers", 0, "bias", 0), "0,5", r"bias\[0\]: it should be a valid number"),
        (("barrier", "activation"), "gelu", "activation: it should be one of tanh"),
        (("barrier", "layer"), [], "Did you mean 'layers'"),
        (
            ("barrier", "layers"),
            GOOD["barrier"]["layers"][:2],
            "last layer has 16 outputs and needs 1",
        ),
        (("barrier", "layers"), GOOD["barrier"]["layers"] * 12, "at most 32"),
        (("controller", "Q"), [[-1.0]], "positive definite"),
        (("controller", "Q"), [[1.0, 0.0]], "must be 1 x 1"),
        (("controller",), None, "Add a controller"),
    ],
)
def test_a_bad_candidate_is_refused_with_its_place(path, value, message):
    Path("bad.json").write_text(json.dumps(changed(GOOD, path, value)))
    with pytest.raises(cegis.InputError, match=f"^bad.json: .*{message}"):
        load_candidate("bad.json", VANDERPOL.model, None, False)


@pytest.mark.parametrize(
    ("cost", "message"),
    [([[1, 2], [2, 1]], "not positive definite"), ([[1, 0.5], [0, 1]], "not symmetric")],
)
def test_a_full_cost_matrix_is_checked(cost, message):
    layers = [{"weight": [[1, 0], [0, 1]], "bias": [0, 0]}]
    document = diamond() | {"controller": {"activation": "tanh", "layers": layers, "Q": cost}}
    with pytest.raises(cegis.InputError, match=message):
        candidate_for(shrinking(inputs={"u": [-1, 1], "v": [-1, 1]}), document)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested too deeply"),
        ("[" + "0," * 1_000_001 + "0]", "values, the limit"),
        (" " * 30_000_001, "over the limit of 30,000,000 bytes"),
        ('{"claim": 1,\n"claim": 2}', "'claim' is given twice.*line 2"),
        ('{"claim": ' + "9" * 100_000 + "}", "missing"),
        ("{\n\n,", "bad.json:3: is not valid JSON"),
        (json.dumps(GOOD), "a candidate, not a certificate"),
        (json.dumps(CERTIFICATE | {"format": 5}), "Upgrade cegis"),
        (json.dumps(changed(CERTIFICATE, ("claim", "level"), 0.5)), "claim.level"),
        (
            json.dumps(changed(CERTIFICATE, ("problem", "safe"), "q < 1")),
            "problem.safe: the name 'q'",
        ),
    ],
    ids=range(10),
)
def test_a_bad_certificate_is_refused(text, message):
    Path("bad.json").write_text(text)
    with pytest.raises(cegis.InputError, match=message):
        cegis.Certificate.load("bad.json")


JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=5,
)


@given(st.data(), JUNK)
def test_no_damage_to_a_certificate_gives_a_traceback(data, junk):
    path, holder = [], CERTIFICATE
    while isinstance(holder, dict | list) and holder and (not path or data.draw(st.integers(0, 3))):
        path.append(
            data.draw(
                st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder)))
            )
        )
        holder = holder[path[-1]]
    Path("fuzzed.json").write_text(json.dumps(changed(CERTIFICATE, path, junk)))
    try:
        certificate = cegis.Certificate.load("fuzzed.json")
    except cegis.InputError as error:
        assert str(error).startswith("fuzzed.json")
    else:
        assert certificate.claim.level <= 0
