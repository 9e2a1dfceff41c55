"""Faults in the limits of actuators, and in the cases of a controller that jumps."""

MAP, PROOFS = "tests/actuators/test_map.py::", "tests/actuators/test_proofs.py::"
REFUSED = f"{MAP}test_what_cannot_be_proven_is_refused_by_both_provers"
RESTING = f"{PROOFS}test_a_cone_is_proven_only_if_the_actuator_spares_its_gain"


def met(kind):
    return f"{MAP}test_every_command_becomes_an_input_that_the_actuator_has[{kind}]"


def same(kind):
    return f"{MAP}test_arb_has_the_same_map_and_the_same_unsafe_states[{kind}]"


def enclosed(kind):
    return f"{MAP}test_the_tubes_of_both_provers_hold_the_map[{kind}-0.3]"


def side(name, prover):
    return f"{PROOFS}test_each_side_of_a_threshold[{name}-{prover}]"


def rounded(shape, prover):
    return f"{PROOFS}test_rounding_to_a_value_counts_in_the_short_proofs[{shape}-{prover}]"


def switched(prover):
    return f"{PROOFS}test_each_way_of_a_switch_is_proven_and_nothing_between[1-{prover}]"


TIES = "tests/actuators/test_ties.py::"
_AT_TIES = {
    "prover/cases.py": [
        (
            "margin._replace()",
            "margin",
            TIES + "test_the_first_prover_keeps_a_value_that_is_allowed_only_at_a_tie",
        )
    ],
    "checker/cases.py": [
        (
            " and its_comparison == comparison",
            "",
            TIES + "test_the_checker_keeps_a_tie_between_two_comparisons",
        )
    ],
}
MUTANTS = {
    "system/actuator_maps.py": [
        ("for sign in (-spread, spread)", "for sign in (spread,)", met("motor")),
        ("self._stages(polytope, 2).stuck", "self._stages(polytope, 1).stuck", met("narrowing")),
        ("squares if is_centred else ratios", "squares", met("rate and circle")),
        ("if face.inputs & near", "if False", met("rate and supply")),
        ("found.stuck.append(room)", "pass", met("rate and circle")),
        ("1 not in forms.curvature(gap, axis)", "False", REFUSED),
    ],
    "arithmetic/affine.py": [
        (
            "Coefficient(0.0, levels.half_gap)",
            "Coefficient(0.0, levels.half_gap / 2)",
            enclosed("values"),
        ),
    ],
    "prover/cases.py": [("if not len(rows):", "if True:", switched("first"))],
    "prover/structured/feedback.py": [
        ("if actuator.faces:", "if False:", side("slanted", "first")),
        ("if actuator.curved and", "if False and", side("circle", "first")),
    ],
    "prover/structured/polytope.py": [
        (" + np.abs(normals @ b) @ model.half_gaps", "", rounded("polytope", "first")),
    ],
    "prover/drift.py": [("if model.actuator and not (", "if False and not (", RESTING)],
    "runtime/actuator.py": [
        (
            "if actuator.margins:",
            "if False:",
            "tests/actuators/test_filter.py::test_inputs_are_allowed_and_keep_the_set[grip]",
        ),
        (
            "if actuator.permits:",
            "if False:",
            "tests/actuators/test_filter.py::test_inputs_are_allowed_and_keep_the_set[barred]",
        ),
    ],
    "checker/actuator.py": [
        ('for way in "-+"', 'for way in "+"', same("motor")),
        ("self._continuous(on_others, 2)", "self._continuous(on_others, 1)", same("narrowing")),
        ("squares if is_centred else ratios", "squares", same("rate and circle")),
        ("arb(0, arb(gap))", "arb(0, arb(gap) / 2)", enclosed("values")),
        ("for node in self.touched:", "for node in ():", side("circle", "second")),
        (", *system.actuator.stuck)", ")", side("no input", "second")),
        ("and is_convex(graph, node, i, sign)", "", REFUSED),
    ],
    "checker/cases.py": [
        ("case.ways.bit_length(), case.used", "0", switched("second")),
        ("case.ways.bit_length(), case.used", "0", switched("arb")),
    ],
    "checker/polytope.py": [("abs(x) * gap", "ZERO", rounded("polytope", "second"))],
    "checker/drift.py": [("if system.actuator and not", "if False and not", RESTING)],
}
for name, mutants in _AT_TIES.items():
    MUTANTS.setdefault(name, []).extend(mutants)
