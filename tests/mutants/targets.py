"""The tests that must notice a mutant, by short names."""

SOUND, ROUNDING = "tests/bounds/test_soundness.py::", "tests/bounds/test_rounding.py::"
FAULTS, NETS = "tests/prover/test_faults.py::", "tests/prover/test_algorithm_1.py::"
TWO = SOUND + "test_each_operation_on_two_values"
NETWORK = SOUND + "test_networks_on_curved_inputs"
UNIT = SOUND + "test_one_unit_has_no_slack_to_hide_in"
SPANS = "tests/runtime/test_intervals.py"
BALL, SHAPED = "tests/bounds/test_structured.py", "tests/prover/test_structured.py::"
QP = "tests/bounds/test_controller.py"

ENCLOSE, CELL = "tests/checker/test_enclosures.py", "tests/checker/test_claims.py"
PROVE = "tests/checker/test_prove.py"
BATCH, FLOW = "tests/checker/test_batches.py::", "tests/prover/test_true_flow.py::"
HALVED = FLOW + "test_on_a_gentle_decay_half_of_a_bound_would_not_hold"
CARRIED, LAYERS = (
    BATCH + "test_operations_carry_their_arguments_remainders",
    BATCH + "test_models_enclose_networks",
)


def function(name):
    return f"{SOUND}test_each_function[{name}]"


def kink(text):
    return f"{SOUND}test_each_kink_and_power[{text}]"


def fault(name, method):
    return f"{FAULTS}test_no_fault_is_accepted[{name}-{method}]"


def threshold(name, shape, prover):
    return f"{SHAPED}test_each_side_of_a_threshold[{name}-{shape}-{prover}]"


def planted(name, shape, prover):
    return f"{SHAPED}test_no_fault_is_accepted[{name}-{shape}-{prover}]"


def fit(name):
    return f"{ENCLOSE}::test_fits_hold_and_are_not_finite_outside_the_domain[{name}]"


def formula(text):
    return f"{ENCLOSE}::test_intervals_and_models_enclose_expressions[{text}]"


def edge(name):
    return f"tests/prover/test_edges.py::test_what_is_false_is_not[{name}]"


def solved(text, prover):
    return f"{FLOW}test_each_bound_holds_for_true_solutions[{text}-{prover}]"


def side(name):
    return f"{FLOW}test_each_side_of_a_threshold[{name}]"


def refuted(name):
    return f"{PROVE}::test_false_claims_are_refuted[{name}]"
