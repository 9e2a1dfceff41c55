"""Mutants of the readers of JAX functions and of ONNX graphs."""

TRACED = "tests/problem/test_tracing_edges.py::"
GRAPHS = "tests/candidate/test_onnx_edges.py::"
INTERP = TRACED + "test_interp_with_each_of_its_options"
MISREAD = TRACED + "test_what_real_arithmetic_would_misread_is_refused"
KINKS = GRAPHS + "test_at_kinks_at_ends_and_beyond_the_box"
KEPT = GRAPHS + "test_a_clip_that_few_states_reach_is_kept"
REFUSED = GRAPHS + "test_what_is_refused_has_its_true_cause"

MUTANTS = {
    "language/tracing/library.py": [
        ("fits and found in _structures(Call(name, options), types)", "fits", INTERP),
    ],
    "language/tracing/tables.py": [("option == EXTRAPOLATE and", "False and", INTERP)],
    "language/tracing/integers.py": [
        ("limits.min <= ends[0]", "True", MISREAD),
        ("ends[1] <= limits.max", "True", MISREAD),
    ],
    "candidate/onnx_inputs.py": [
        ("self.model.error_sizes", "0 * self.model.error_sizes", KEPT),
        ("self.observation.run(SPANS, x) if", "[SPANS.given(np.zeros(1))] if", KEPT),
    ],
    "candidate/onnx_activations.py": [
        ("np.where(high > far, np.inf, high)", "np.where(high <= far, high, np.inf)", KEPT),
        ("(1.0, -1.0, falling + low)", "(0.0, -1.0, falling + low)", KINKS),
        (
            "(1 - leak) * following",
            "following",
            GRAPHS + "test_wide_leaky_layers_are_read_and_can_be_stored",
        ),
    ],
    "candidate/onnx_affine.py": [
        ("(rows == rows[0]).all()", "True", REFUSED),
        ("math.prod(before) != math.prod(after)", "False", REFUSED),
    ],
    "candidate/onnx_constants.py": [
        (
            "(first - np.fmod(first, others[0]))",
            "first",
            GRAPHS + "test_integers_are_divided_toward_zero",
        ),
    ],
    "candidate/onnx_outputs.py": [
        ("len(found) == 1", "found", GRAPHS + "test_an_output_is_never_guessed"),
        (
            "(action.size, None)",
            "(action.size,)",
            GRAPHS + "test_an_output_of_unknown_size_may_be_the_action",
        ),
    ],
}
