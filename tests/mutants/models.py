"""Mutants of layers that mix activations, of policies' heads, and of barriers of one's own."""

from tests.mutants.targets import SOUND, fit, function

MIXED, GRAPHS = "tests/checker/test_mixed_layers.py::", "tests/candidate/test_onnx_graphs.py::"
OWN = "tests/candidate/test_own_barrier.py::"
LOST = OWN + "test_a_state_is_lost_only_if_every_input_loses_it"
SEAM = OWN + "test_a_set_across_the_seam_of_an_angle"
TIES, REFUSED = GRAPHS + "test_choices_and_their_ties", GRAPHS + "test_what_is_refused"
PARSED = "tests/problem/test_products_and_hints.py::test_both_parsers_compute_what_numpy_does"

MUTANTS = {
    "arithmetic/functions.py": [("1.875 * (1 +", "0.875 * (1 +", function("normaliser"))],
    "arithmetic/bounds/rules.py": [
        (
            "2 * centre, zero + 1,",
            "2 * centre, zero,",
            SOUND + "test_a_square_beside_a_unit_that_passes_its_input_on",
        )
    ],
    "checker/fits.py": [
        ("15 * (1 + x.lower())", "5 * (1 + x.lower())", fit("normaliser")),
        ("centre + centre, ONE, ZERO", "centre + centre, ZERO, ZERO", fit("square")),
    ],
    "checker/batch/network.py": [
        ("2 * centre, zero + 1)", "2 * centre, zero)", MIXED + "test_models_in_batches")
    ],
    "checker/batch/first_order.py": [
        ('x.square() if name == "square"', 'x if name == "square"', MIXED + "test_forms")
    ],
    "checker/calls.py": [('"if<", graph.apply("-", best', '"if<=", graph.apply("-", best', PARSED)],
    "checker/formula.py": [
        ("bool(periods) and all(", "bool(periods) or all(", SEAM),
        ("like(arb.nan())", "like(arb(1))", OWN + "test_neither_prover_passes_over_a_hole"),
    ],
    "checker/every_input.py": [
        ("pieces += halves", "pieces += halves[1:]", LOST),
        ("values[node])) is False", "values[node])) is not True", LOST),
        ("if system.disturbances.contain(w)", "if True", LOST),
    ],
    "candidate/formula.py": [
        ("bool(model.periodic) and all(", "bool(model.periodic) or all(", SEAM)
    ],
    "candidate/onnx_choices.py": [(">= 0'", "> 0'", TIES)],
    "candidate/onnx_tensors.py": [
        ("(own == own[0]).all() and (own >= 0).all() and (own < size).all()", "True", REFUSED),
        ("and kind not in _EXACT", "and False", REFUSED),
    ],
    "loop/own_barrier.py": [
        ("if not steps:", "if True:", OWN + "test_a_failure_of_our_own_controller_refutes_nothing")
    ],
}
