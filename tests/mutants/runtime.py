"""Mutants of the filter, the C file, and the tubes that a backup rests on."""

from tests.mutants.targets import edge

FILTER, PROMISE = "tests/runtime/test_filter.py::", "tests/runtime/test_promises.py::"
BACKUP, IN_C = "tests/runtime/test_backup_filter.py::", "tests/runtime/test_translation.py"
FORMS, TUBES = "tests/tubes/test_affine.py::", "tests/tubes/test_tubes.py::"
GUARD = BACKUP + "test_a_guard_needs_no_new_tube_until_the_plant_leaves_the_model"
THIN_BAND = PROMISE + "test_the_check_and_not_the_search_keeps_a_thin_unsafe_band"
NETWORKS = FORMS + "test_networks_and_the_largest_of_their_outputs[tanh]"
SAFE = TUBES + "test_the_safe_set_by_tubes_on_any_number_of_workers"


def form(text):
    return f"{FORMS}test_each_operation[{text}]"


def side(name):
    return f"{TUBES}test_each_side_of_an_edge[{name}]"


MUTANTS = {
    "runtime/input_search.py": [
        (
            "(bound[0] <= 0) & is_allowed",
            "is_allowed",
            FILTER + "test_a_steep_term_does_not_tip_the_check_in_float32",
        ),
        (
            "if actuator.dtype == np.float64:",
            "if True:",
            PROMISE + "test_where_float32_cannot_tell_nothing_is_promised",
        ),
        (
            "jnp.where(found.keeps,",
            "jnp.where(True,",
            PROMISE + "test_nor_does_the_controller_get_a_promise_for_it",
        ),
        ("beyond[0] <= 0", "True", FILTER + "test_a_state_outside_the_set_is_reported"),
        (
            "jnp.where(found.broken,",
            "jnp.where(False,",
            FILTER + "test_the_fallback_of_a_false_certificate_is_not_returned",
        ),
    ],
    "runtime/step_check.py": [("xp.maximum(bound, escape)", "bound", THIN_BAND)],
    "runtime/actuator.py": [
        (
            "jax.lax.reduce_precision(u, 8, 23)",
            "u",
            PROMISE + "test_the_rounding_of_an_action_is_checked",
        ),
    ],
    "runtime/certified_set.py": [
        (
            "xp.where((xp.abs(u) < np.inf).all(0), u, idle)",
            "u",
            PROMISE + "test_a_state_that_is_no_number_gets_a_finite_input_within_the_limits",
        ),
    ],
    "runtime/filter.py": [
        (
            "if xp is np and not is_within_trace:",
            "if xp is np and isinstance(wanted, np.ndarray):",
            PROMISE + "test_a_jax_input_does_not_cut_the_state_to_float32",
        ),
    ],
    "runtime/backup_search.py": [
        (
            "(covered | proven)",
            "True",
            BACKUP + "test_an_input_passes_exactly_if_its_successor_comes_home",
        ),
        (
            "(escape[0] <= 0)",
            "True",
            BACKUP + "test_the_controller_gets_no_promise_for_an_escape_from_home",
        ),
        (
            "is_sure & (status",
            "(status",
            BACKUP + "test_a_guard_does_not_remember_a_state_that_only_may_be_home",
        ),
    ],
    "runtime/memory.py": [
        ("(memory[0] == 1) & ", "", GUARD),
        (" <= radius).all()", " <= 9).all()", GUARD),
    ],
    "runtime/backup_set.py": [
        (
            "xp.minimum(height, level), above",
            "height, above",
            BACKUP + "test_the_barrier_marks_the_whole_set_in_numpy_and_under_jit",
        ),
    ],
    "arithmetic/c/source.py": [
        ("a > b || a != a ? a : b", "a > b ? a : b", IN_C),
        ("a < b || a != a ? a : b", "a < b ? a : b", IN_C),
    ],
    "arithmetic/c/operations.py": [
        ('"lt": "<",', '"lt": "<=",', IN_C),
        ('"eq": "=="', '"eq": "<"', PROMISE + "test_c_and_python_agree_on_every_boundary"),
        ("({0} ? {2} : {1})", "({0} ? {1} : {2})", IN_C),
    ],
    "arithmetic/c/translate.py": [
        ("code.copy(new) if _names(new) & written else new", "new", IN_C)
    ],
    "arithmetic/c/frames.py": [
        ("ends.update(dict.fromkeys(outer, number))", "pass", IN_C),
        ("start < place + length", "start < place", IN_C),
    ],
    "arithmetic/c/pruning.py": [("np.asarray(a.val).tobytes()", "float(a.val)", IN_C)],
    "arithmetic/affine.py": [
        (
            "error = ulps * self.unit * size + self._tiny",
            "error = 0 * size",
            form("(x + 1e4) - 1e4"),
        ),
        ("abs(b.centre) * a.rest + curved", "abs(b.centre) * a.rest", form("x*y")),
        ("half = 0.5 * self.spread(a) ** 2", "half = 0.4 * self.spread(a) ** 2", form("x**2")),
        ("+ error * most", "+ 0 * most", side("a wall between samples")),
        ("abs(slope) * a.rest + error", "error", form("x**5")),
        ("half = 0.5 * xp.maximum(share", "half = 0.4 * xp.maximum(share", form("abs(x)")),
        ("third / 5.9", "third / 12", form("sin(3*x)")),
        ("half = 0.25 * bend", "half = 0.2 * bend", form("cos(3*x)")),
        ("0.5 * spread * spread, 2", "0.2 * spread * spread, 2", form("exp(3*x)")),
        ("self.chosen(side.high <= 0", "self.chosen(side.low <= 0", form("x if x < y else 2 - x")),
        ("Coefficient(half, half))", "Coefficient(0 * half))", NETWORKS),
        ("sizes @ x.rest", "0 * centre", NETWORKS),
        (
            "Coefficient(0.0, stray)",
            "Coefficient(0.0)",
            FORMS + "test_a_projection_onto_a_polytope",
        ),
        ("reach = abs(along).sum(-2)", "reach = abs(along).max(-2)", form("x*y")),
    ],
    "tubes/tube.py": [
        ("Coefficient(0.0, rounding)", "Coefficient(0.0)", side("the input's rounding")),
        ("* forms.radii[states:]", "* 0", side("a disturbance")),
        (
            "every[:, count - states :]",
            "every[:, :0]",
            TUBES + "test_boxed_generators_are_not_lost",
        ),
        (
            "xp.maximum(outside, -clearance / model.hazard_scale)",
            "outside",
            side("a thin obstacle"),
        ),
        ("xp.maximum(outside, -clearance", "xp.maximum(-1, -clearance", side("the box")),
        ("if path else ()", "if False else ()", side("a wall between samples")),
        (
            "if self.model.steered:",
            "if False:",
            BACKUP + "test_a_tube_is_not_home_where_the_input_broke_assume",
        ),
        ("model.wrapped(forms, end, self.recovery.wrapping)", "end", side("a wrap")),
    ],
    "runtime/tube_search.py": [
        (
            "passed = steps != NEVER",
            "passed = going",
            BACKUP + "test_a_hostile_pilot_never_gets_out_and_never_hears_outside",
        ),
        ("self.check.true_states(", "self.check.state(", GUARD),
        (
            "self.check.true_states(list(x[:, None]))",
            "tubes.model.blurred(tubes.intervals, self.check.state(x[:, None]), "
            "tubes.model.error_sizes)",
            BACKUP + "test_a_misread_angle_may_be_across_the_seam",
        ),
    ],
    "tubes/batches.py": [
        (
            "near[near] = tubes.is_home(Zonotope(*(part[..., near] for part in z)))",
            "pass",
            side("a sensor"),
        ),
        ("steered_landing, 0.0) < 0", "steered_landing, 0.0) < 9", side("an unsafe start")),
    ],
    "prover/recovery.py": [
        (
            " + np.linalg.norm(np.abs(barrier.matrix) @ errors)",
            "",
            TUBES + "test_the_gate_is_shut_wherever_home_may_be_seen",
        ),
        (" & keeps_assumption(self.model, x)", "", SAFE),
    ],
    "system/between.py": [
        (
            "margins = (model.hazard",
            "margins = (model.unsafe",
            edge("a flow through unsafe states that are not assumed"),
        ),
    ],
    "system/symmetry.py": [
        (
            "is_wave and known[0].is_multiple_of_pi(_HALF_TURNS[parameter])",
            "is_wave",
            "tests/prover/test_edges.py::test_a_derivative_repeats_only_by_its_form",
        ),
    ],
}
