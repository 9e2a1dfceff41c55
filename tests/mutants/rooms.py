"""Mutants of homes that are placed at run time, of live values and of obstacles."""

HOMES, BALLS = "tests/rooms/test_homes.py::", "tests/rooms/test_obstacles.py::"
FILTERS, PASSED_OVER = (
    "tests/rooms/test_filters.py::",
    HOMES + "test_no_part_of_a_resting_home_is_passed_over",
)
GRAZES = BALLS + "test_no_ball_is_missed_however_near_it_grazes"
REMEMBERED = BALLS + "test_a_tube_is_remembered_only_for_obstacles_that_it_allowed_for"
COASTS = HOMES + "test_a_slow_state_is_home_only_with_room_to_coast"
ARB = HOMES + "test_the_matrix_bounds_hold_against_arb"


def cone(name, prover):
    return f"{HOMES}test_each_side_of_a_cone[{prover}-{name}]"


def anchored(name):
    return f"{HOMES}test_the_checker_on_each_side_of_an_anchored_home[{name}]"


def end(name):
    return f"{HOMES}test_a_tube_ends_only_where_all_of_home_is_allowed[{name}]"


MUTANTS = {
    "prover/drift.py": [
        (" / (1 - rho * _UP)", "", cone("short_drift", "first")),
        ("needed[slow] + start[: len(slow)]", "start[: len(slow)]", cone("short_step", "first")),
        ("* _UP <= limits", "* 0 <= limits", cone("saturates", "first")),
        ("and rests_at_zero(exact, model.plant_variables, cone.free)", "", cone("creeps", "first")),
        ("axis in cone.free for axis, _ in model.errors", "[True]", cone("misread_speed", "first")),
        (" + 0.0 * (value.high - value.low)", "", cone("undefined_far_off", "first")),
        ('"rk4": 4', '"rk4": 1', cone("rk4", "first")),
        (" + a[1] @ _sizes(b)", "", ARB),
        (" + float(np.linalg.norm(a[1]))", "", ARB),
    ],
    "system/standstill.py": [
        (
            "parameter if parameter in anything else ZERO",
            "parameter if parameter in free else ZERO",
            cone("steady_wind", "first"),
        ),
    ],
    "system/symmetry.py": [
        (
            "is_period and operation",
            "operation",
            HOMES + "test_a_translation_is_one_by_every_amount",
        ),
    ],
    "arithmetic/live.py": [(" * (1 + 2.0**-50)", " * 0", cone("too_heavy", "first"))],
    "tubes/tube.py": [
        (
            "self.resting_excess(self.hull(z), size, room)",
            "self.resting_excess(self.hull(z), 0 * size, room)",
            COASTS,
        ),
        ("box = on.add(box, on.outward(-errors, errors))", "pass", end("misread")),
    ],
    "tubes/resting.py": [("low - reach, high + reach", "low, high + reach", COASTS)],
    "runtime/obstacles.py": [
        ("16 * intervals.precision.unit", "0.0", GRAZES),
        ("balls.speeds * steps", "0 * steps", GRAZES),
        ("(travel + speed * steps)", "(speed * steps)", GRAZES),
        (
            "(harm < 0) & (balls.speeds > 0)",
            "harm < 0",
            BALLS + "test_only_what_moves_is_excused_and_only_where_harmless_holds",
        ),
        (" & ((row[-1] > 0) | (old[-1] == 0))", "", REMEMBERED),
        ("(moved + row[-2])", "row[-2]", REMEMBERED),
    ],
    "runtime/resting_search.py": [
        (
            "(before.live == world.live).all()",
            "jnp.ones((), bool)",
            FILTERS + "test_no_memory_outlives_its_live_values",
        ),
    ],
    "runtime/anchor.py": [
        (
            " & (self._excess(anchor, 1.0) < 0)",
            "",
            FILTERS + "test_without_a_memory_an_anchor_is_found_near_the_wall",
        ),
    ],
    "checker/drift.py": [
        ("(1 - rho) * rest.reach[i]", "rest.reach[i]", cone("short_drift", "second")),
        ("e + moves[i] * (i in system.rates)", "e", cone("short_step", "second")),
        ("not system.inputs.contain(sides[len(slow) :]) or ", "", cone("saturates", "second")),
        ("if not _stands_still(", "if False and not _stands_still(", cone("creeps", "second")),
        (" or system.errors.keys() & set(slow)", "", cone("misread_speed", "second")),
        ('"rk4": 4', '"rk4": 1', cone("rk4", "second")),
        ("x.rad() ** 2", "0 * x.rad()", cone("too_heavy", "second")),
    ],
    "checker/rest.py": [
        ("axis) != wanted:", "axis) is None:", anchored("shrinks")),
        ('problem["assume"] = None', "pass", anchored("assumed_here")),
        ("(self.free or self.drifts) and system", "self.free and system", PASSED_OVER),
    ],
    "checker/resting.py": [
        ("size + errors.get(i, 0)", "size", end("misread")),
        ("tube.are_at_most_zero(beyond) & is_clear", "is_clear", end("coasts_out")),
        ("size * x for x in rest.reach", "0 * x for x in rest.reach", end("coasts_in")),
    ],
    "checker/stages.py": [('"assumed" in rest and', "False and", PASSED_OVER)],
    "checker/homing.py": [("size == 1 and not rest", "size == 1", end("held_too_near"))],
}
