"""Mutants of the second prover."""

from tests.mutants.targets import (
    BALL,
    BATCH,
    CARRIED,
    CELL,
    ENCLOSE,
    FLOW,
    HALVED,
    LAYERS,
    PROVE,
    SHAPED,
    edge,
    fit,
    formula,
    refuted,
    side,
    solved,
    threshold,
)

EXACT, KNOWN = "tests/checker/test_exact.py::", "tests/checker/test_document.py::"
GAP = EXACT + "test_an_assumption_that_fails_only_between_samples_excuses_nothing"
SEAM = EXACT + "test_an_unsafe_set_is_met_on_either_side_of_the_seam"
REPEATS = EXACT + "test_repetition_is_shown_only_where_arb_finds_no_difference"
RETURNS = EXACT + "test_a_solution_may_leave_by_an_assumed_face_only_if_it_cannot_return"
TUBES, BACKUP = "tests/checker/test_tubes.py::", "tests/checker/test_backup.py::"
FORMS, PATHS = (
    TUBES + "test_forms_enclose_each_operation",
    TUBES + "test_a_tube_holds_the_trajectories_of_arb",
)
MERGED, NEURONS = (
    TUBES + "test_fewer_generators_hold_the_same_zonotope",
    TUBES + "test_forms_enclose_networks",
)
FAULT, STATE = BACKUP + "test_each_side_of_a_threshold", BACKUP + "test_one_state"
GATE = BACKUP + "test_a_gate_that_opens_in_home_is_refuted"
GOAL = BACKUP + "test_every_kind_of_home_is_reached_and_must_meet_the_goal"

MUTANTS = {
    "checker/tubes.py": [
        ("self.steps == self.backup.horizon", "self.steps > self.backup.horizon", FAULT),
        ("x.shift(-arb(high))", "x.shift(-2 * arb(high))", FAULT),
        ("(-x).shift(arb(low))", "(-x).shift(2 * arb(low))", FAULT),
        ("(first & second)", "first", FAULT),
        ("(first & second)", "second", FAULT),
        ("if repeats(graph, nodes, axis, period):", "if True:", FAULT),
        ("if found is not None and system.exact:", "if False:", FAULT),
        ("u.shift(arb(0, r))", "u", PATHS),
        ("arb(0, system.errors[i].ball())", "arb(0)", PATHS),
        ("like(w.ball())", "like(w.ball().mid())", PATHS),
        ("u.with_remainder_on(next(axes))", "u.with_remainder_on(axis)", PATHS),
    ],
    "checker/backup.py": [
        ("rise.clip(ZERO, ONE)", "rise.clip(ZERO, ONE / 2)", PATHS),
        (".shift(-gate.start)", "", PATHS),
    ],
    "checker/gates.py": [
        ("level + max(effect.upper() for effect in effects)", "level", GATE),
        ("(g.offset + level).sqrt() + stray", "(g.offset + level).sqrt() + stray / 2", GATE),
        ("self.system.measured(self.state, gate.height.is_periodic)", "self.state", GATE),
    ],
    "checker/stages.py": [
        (
            "(is_saved(tubes) or holds(home))",
            "True",
            BACKUP + "test_a_home_that_is_left_is_refuted",
        ),
    ],
    "checker/members.py": [
        ("if not system.states.contain(x):", "if False:", STATE),
        ('system.is_in("assume", x) is not True', "False", STATE),
    ],
    "checker/homing.py": [("if found.doubt}", "if False}", FAULT)],
    "checker/zonotopes.py": [
        ("growth[k] += abs(factor)", "growth[k] += factor", MERGED),
        ("radius + abs(x - factor * y)", "radius", MERGED),
        ("[x.tail for x in image]", "[ZERO for x in image]", PATHS),
        ("curved.upper().union(-(-curved).upper())", "curved.constant", PATHS),
        ("h.ball() <= level or", "True or", FAULT),
    ],
    "checker/batch/merging.py": [
        ("np.where(pays, np.abs(factor), 0)", "np.where(pays, factor, 0)", MERGED),
        ("np.where(pays[..., None], rest, whole)", "rest", MERGED),
        (".sum(1) + room", ".sum(1)", MERGED),
    ],
    "checker/batch/zonotopes.py": [
        ("error = local.error + (", "error = (", PATHS),
        (
            "x.terms[0] -= middles",
            "x.terms[0] *= 0",
            TUBES + "test_a_step_is_bounded_within_known_limits",
        ),
        ("excess.ends[1] <= 0", "excess.ends[0] <= 0", FAULT),
    ],
    "checker/batch/first_order.py": [
        ("error + ROUNDING * size", "error + 0 * size", FORMS),
        (
            "(self.reach + self.error) * (other.reach + other.error)",
            "self.reach * other.reach",
            FORMS,
        ),
        ("np.abs(a) * other.error + np.abs(b) * self.error", "np.abs(a) * other.error", FORMS),
        ("steep * self.error + error", "error", FORMS),
        ("2 * middle, half)", "2 * middle, half / 2)", FORMS),
        ("(8 * (p + q))", "(9 * (p + q))", FORMS),
        ("error + np.abs(half)", "error", FORMS),
        ("(1 - slope) * other.error + gap / 2", "(1 - slope) * other.error", FORMS),
        ("(a >= 0) & (c >= 0)", "a >= 0", FORMS),
        ("(a[0] >= 0) & (b[0] >= 0)", "a[0] >= 0", FORMS),
        ("(low >= 0) & (middle >= radius)", "low >= 0", FORMS),
        ("np.abs((a - b).ends).max(0) / 2", "0.0", FORMS),
        ("error + 0.0 * (high - low)", "error", FORMS),
        (" + radius * largest", "", TUBES + "test_a_form_carries_a_wide_factor"),
        (" + np.abs(x.terms[axes:]).sum(0)", "", NEURONS),
    ],
    "checker/document.py": [
        (
            'raise _unknown(place, "key", unknown[0])',
            "pass",
            KNOWN + "test_a_key_is_refused_at_any_depth",
        ),
    ],
    "checker/periods.py": [
        ('"sin": 2', '"sin": 1', REPEATS),
        ("graph.rational(shifts.get(node, zero)) == 0", "True", REPEATS),
        ('graph.apply("*", shifts[term], factor)', "shifts[term]", REPEATS),
    ],
    "checker/exact.py": [
        (
            "self._at_wrapped(unsafe, state)",
            "self._at_wrapped(all_of(unsafe, assume), state)",
            EXACT + "test_such_a_counterexample_is_confirmed_unless_the_step_ends_unassumed",
        ),
        (
            "ends_assumed), self.crossing())",
            "ends_assumed))",
            EXACT + "test_a_derivative_that_does_not_repeat_is_not_followed_across_the_seam",
        ),
        ("graph.anything(*ends) for ends", "len(state) for ends", RETURNS),
        ("in (up, angle, down)", "in (angle, down)", SEAM),
        ("in (up, angle, down)", "in (up, angle)", SEAM),
        (
            "[*cases, (further, self.system.wrapped(axis, angle))]",
            "cases",
            EXACT + "test_an_unsafe_set_is_met_after_several_turns",
        ),
    ],
    "checker/faces.py": [
        (
            "_at_most(graph, limit, box[axis][s], not s)",
            "True",
            edge("an assumption beyond the box"),
        ),
        ("unknown if x in slopes else ", "", edge("a face that a jump crosses")),
        ("term not in stated and", "False and", edge("a safe state that is not assumed")),
    ],
    "checker/forms.py": [("(pivot + m + abs(pivot + m)) / 2", "0", BALL)],
    "checker/feedback.py": [
        (
            "if system.inputs.contain(inputs) else",
            "if True else",
            threshold("saturation", "ellipsoid", "second"),
        ),
        ("x <= arb(b.low)", "True", threshold("constraint", "polytope", "second")),
    ],
    "checker/safe_set.py": [
        ('system.is_in("safe", slab) is False', 'not system.is_in("safe", slab)', BALL)
    ],
    "checker/ellipsoid.py": [
        (
            "not system.states.contain(hull)",
            "False",
            threshold("box", "ellipsoid", "second"),
        ),
        (
            "partial(_multiplier, floor)",
            "partial(_multiplier, 0.0)",
            threshold("rate", "ellipsoid", "second"),
        ),
        (
            "shrinks and bound(partial(_multiplier, 0.0)) <= 0",
            "shrinks",
            SHAPED + "test_below_level_0_the_rate_counts_from_0[arb]",
        ),
        ("(ONE + 1 / eps) * stray", "stray", BALL),
        ('"unsafe at any time"', '"unsafe"', GAP + "[quadratic]"),
    ],
    "checker/polytope.py": [
        ('"unsafe at any time"', '"unsafe"', GAP + "[planes]"),
        (" - _highest(row[count:-1], noise)", "", threshold("push", "polytope", "second")),
        (
            "abs(certificate.retention - weight) * depth",
            "0",
            SHAPED + "test_the_slack_of_a_plane_allows_for_the_rate",
        ),
        (
            "value + _highest(rest.entries(), self.box)",
            "value",
            SHAPED + "test_neither_prover_trusts_a_multiplier",
        ),
        (
            "model.upper().union(-(-model).upper())",
            "model.constant",
            threshold("square", "polytope", "second"),
        ),
    ],
    "checker/intervals.py": [
        ("_may_hold(x, crest, 2)", "False", formula("sin(x * y)")),
        ("_may_hold(x, 0.5, 1)", "False", formula("tan(x * y)")),
        ("if x.low > 0 or x.high < 0:", "if x.low * x.high:", formula("x / (y + x * x)")),
        ("enclose(arb(high)).high", "enclose(arb(high)).low", ENCLOSE),
    ],
    "checker/fits.py": [
        ("radius / 24", "radius / 26", fit("sin")),
        ("nearest.max(SIDE_LOBE)", "nearest", fit("tanh")),
        ("2 * (1 + square)", "(1 + square)", fit("tan")),
        ("2 * (1 + x.abs_lower()", "(1 + x.abs_lower()", fit("atan")),
        ("x: x.upper().exp()", "x: x.mid().exp()", fit("exp")),
        ("2 * x.lower().rsqrt()", "2 * x.upper().rsqrt()", fit("log")),
        ("3 * x.lower().rsqrt()", "3 * x.upper().rsqrt()", fit("sqrt")),
        ("6 / x.abs_lower()", "5 / x.abs_lower()", fit("reciprocal")),
        ("(x / 2) / 16", "(x / 2) / 18", fit("sigmoid")),
        ("ONE / 10", "ONE / 12", fit("softplus")),
        ("-low * slope", "-low * slope * 0.9", fit("relu")),
    ],
    "checker/models.py": [
        ("axis] = self.constant.rad()", "axis] = 0", CELL),
        ("self.reach * other.tail + ", "", ENCLOSE),
        ("(self - other).ball().abs_upper() / 2", "(self - other).ball().abs_upper() / 4", ENCLOSE),
        ("squares += slope * slope", "squares = slope * slope", BALL),
        ("error += abs(slope) * self.constant.rad()", "pass", ENCLOSE),
        ("total += abs(rows[i][j] + rows[j][i])", "pass", ENCLOSE),
        ("(-4 * curve)", "(-8 * curve)", ENCLOSE),
        ("self - constraint.scale", "self + constraint.scale", ENCLOSE),
    ],
    "checker/network.py": [
        ("error += abs(curve) * tail * (reach + reach + tail)", "pass", ENCLOSE),
        ("abs(slope) * tail + abs(bend) + error", "abs(bend) + error", ENCLOSE),
    ],
    "checker/active_sets.py": [("any(value < 0", "any(not value > 0", ENCLOSE)],
    "checker/claims.py": [
        ('cell.avoids("off goal", cell.excess)', 'cell.avoids("unsafe", cell.excess)', GOAL),
        (
            'cell.avoids("safe", -cell.excess)',
            'cell.avoids("unsafe", cell.excess)',
            refuted("tiny far safe piece"),
        ),
        (
            'return cell.avoids("unsafe", cell.excess)',
            "return cell.excess.upper() < 99",
            refuted("tiny obstacle"),
        ),
        ("(1, x.shift(-arb(high)))", "(0, (-x).shift(arb(low)))", refuted("leaves the top")),
        (", (0, (-x).shift(arb(low)))", ",", refuted("leaves the bottom")),
        ("cell.height.scale(cell.certificate.retention)", "cell.height.scale(arb(0))", CELL),
        ("if not level.is_zero():", "if False:", CELL),
    ],
    "checker/cells.py": [
        ("(-self.excess).upper() < 0", "(-self.excess).upper() <= 0", CELL),
        ("x.high <= face if side", "x.low <= face if side", CELL),
    ],
    "checker/flow.py": [
        ("ours[axis]) * step**5", "ours[axis]) * step**5 / 2", HALVED + "[second]"),
        ("rad() * step**2", "rad() * step**4", solved("-abs(x) + 1", "second")),
        ("steep * push / 3", "steep * push / 9", solved("-x + w", "second")),
        ("dt**2 / 8", "dt**2 / 16", HALVED + "[second]"),
        (
            "moves[i].contains_interior(b)",
            "True",
            FLOW + "test_a_box_that_the_solution_leaves_gives_no_bound",
        ),
    ],
    "checker/batch/tables.py": [
        ("ROUNDING = 2.0**-38", "ROUNDING = 2.0**-70", BATCH + "test_models_enclose_expressions"),
        (
            "worst = sum(split(error)) + ",
            "worst = ",
            BATCH + "test_parabolas_hold_and_are_not_finite_outside_the_domain",
        ),
        (
            "slope + c * shift, c,",
            "slope, c,",
            BATCH + "test_parabolas_hold_and_are_not_finite_outside_the_domain",
        ),
        ("np.maximum(slope * below, (1 - slope) * above)", "0.9 * slope * below", CARRIED),
    ],
    "checker/batch/models.py": [
        ("self.reach * other.tail + ", "", CARRIED),
        (" + np.abs(slope) * self.error", "", CARRIED),
        (" + radius * largest", "", CARRIED),
        (" + np.abs(both).sum((0, 1)) / 2", " + np.abs(curve).sum(0)", CARRIED),
        (".clip(0, 1e30)", ".clip(-1e30, 1e30)", CARRIED),
        ("b.where(low > 0, either)", "b", BATCH + "test_models_enclose_expressions"),
    ],
    "checker/batch/network.py": [
        ("rest + cost.sum(0)", "rest", LAYERS),
        (" + np.abs(curve) * tail * (2 * reach + tail)", "", LAYERS),
        (" + (np.abs(adjoint) * errors).sum(0)", "", LAYERS),
    ],
    "checker/batch/ellipsoid.py": [
        (
            "shrinks & (upper_where(after, self.excess, 0.0, self.states) <= 0)",
            "shrinks",
            SHAPED + "test_below_level_0_the_rate_counts_from_0[second]",
        )
    ],
    "checker/batch/controller.py": [
        (
            "values + np.abs(conditions) @ radius",
            "values",
            BATCH + "test_models_enclose_the_controller",
        )
    ],
    "checker/batch/cells.py": [
        ("(proven | self._ends_unassumed)", "(proven | True)", refuted("leaves the top")),
        (
            "self._avoids(name, known, self.excess)",
            "True",
            side("a wall between samples"),
        ),
    ],
    "checker/system.py": [
        ("arb(0, self.errors[i].ball())", "self.errors[i].ball()", side("a sensor that reads low"))
    ],
    "checker/saved.py": [
        (
            " and so_far.proven + sum(map(Part.share, parts)) == len(regions)",
            "",
            "tests/checker/test_saved_work.py::test_damaged_work_is_dropped",
        )
    ],
    "checker/search.py": [
        (
            "uncovered(self.plan, self.regions)",
            "[]",
            "tests/checker/test_extensions.py::test_regions_that_miss_a_claim_prove_nothing",
        ),
        (
            "if total.proven == self.count:",
            "if not self.entries:",
            PROVE + "::test_lost_cells_prevent_a_proof",
        ),
    ],
}
