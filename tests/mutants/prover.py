"""Mutants of the first prover."""

from tests.mutants.targets import (
    BALL,
    FAULTS,
    FLOW,
    HALVED,
    NETS,
    NETWORK,
    QP,
    ROUNDING,
    SHAPED,
    SOUND,
    SPANS,
    TWO,
    UNIT,
    edge,
    fault,
    function,
    kink,
    planted,
    solved,
    threshold,
)

MUTANTS = {
    "arithmetic/bounds/rounding.py": [
        ("RELATIVE = 2.0**-46", "RELATIVE = 2.0**-70", TWO + "[x*y]"),
        (
            "ABSOLUTE = 1e-300",
            "ABSOLUTE = 0.0",
            ROUNDING + "test_products_that_underflow_are_not_zero",
        ),
        (
            "FUNCTION = 2.0**-44",
            "FUNCTION = 2.0**-54",
            ROUNDING + "test_functions_err_by_at_most_an_eighth_of_what_is_assumed",
        ),
        ("ROOT = 2.0**-35", "ROOT = 0.0", ROUNDING + "test_a_root_allows_for_its_rounded_exponent"),
        ("terms * 2.0**-51", "terms * 0", ROUNDING + "test_long_sums_stay_within_their_allowance"),
    ],
    "arithmetic/bounds/interval.py": [
        (
            "unknown = 0.0 * (high - low)",
            "unknown = 0.0",
            SOUND + "test_nothing_hides_a_value_that_is_undefined_or_overflows",
        ),
        ("x if exponent % 2 else absolute(x)", "x", kink("x**2")),
        ("xp.where(gate.high <= 0, first", "xp.where(gate.low <= 0, first", kink("sign(x)")),
        ("xp.floor(x.high))", "xp.floor(x.low))", kink("floor(x)")),
    ],
    "arithmetic/bounds/rules.py": [
        ("/ 23.9", "/ 26", function("sin")),
        ("xp.where(dips, bottom,", "xp.where(dips, 0.99 * bottom,", function("silu")),
        ("~_meets(x, math.pi / 2, math.pi)", "x.low <= x.high", function("tan")),
        ("(x.low > 0) | (x.high < 0)", "x.low <= x.high", function("reciprocal")),
        ("abs(p * (p - 1) * (p - 2))", "0.1", kink("x**1.5")),
        ("xp.maximum(slope * below, (1 - slope) * above)", "0.9 * slope * below", kink("abs(x)")),
    ],
    "arithmetic/functions.py": [
        ("crest=0.0", "crest=1.0", function("cos")),
        ("return 2 * (1 - near)", "return (1 - near)", function("tanh")),
        ("2 / (1 + xp.minimum", "1 / (1 + xp.minimum", function("atan")),
        ("lambda xp, x, y: y.high", "lambda xp, x, y: y.low", function("exp")),
        ("2 / x.low**3", "2 / x.high**3", function("log")),
        ("0.375 / y.low**5", "0.375 / y.high**5", function("sqrt")),
        ("_halved_tanh(xp, x)) / 16", "_halved_tanh(xp, x)) / 32", function("sigmoid")),
        ("(1 - least**2) * most", "(1 - least**2) * least", function("softplus")),
        ("(1 + 2 * far**2) /", "1 /", function("asin")),
        ("4.6 / (x.high", "1.0 / (x.high", function("elu")),
        ("xp.exp(-near), 0.31)", "xp.exp(-near), 0.25)", function("silu")),
        # The slopes.
        ('a.function(x, "cos")', 'a.function(y, "cos")', function("sin")),
        ('a.negate(a.function(x, "sin"))', 'a.function(x, "sin")', function("cos")),
        ("_plus_square(a, 1.0, y)", "_plus_square(a, 1.0, x)", function("tan")),
        ("_minus_square(a, 1.0, y)", "_minus_square(a, 0.999, y)", function("tanh")),
        ("_plus_square(a, 1.0, x)", "_plus_square(a, 1.0, y)", function("atan")),
        ("lambda a, x, y: y, ", "lambda a, x, y: y._replace(high=y.low), ", function("exp")),
        ('(x, "reciprocal")', '(x._replace(low=x.high), "reciprocal")', function("log")),
        ("a.add(y, y)", "a.add(y, y._replace(low=y.high))", function("sqrt")),
        ("a.negate(a.power(y, 2))", "a.power(y, 2)", function("reciprocal")),
        ("(a, 0.25, ", "(a, 0.2499, ", function("sigmoid")),
        ('y: a.function(x, "sigmoid")', 'y: a.function(y, "sigmoid")', function("softplus")),
    ],
    "arithmetic/bounds/taylor.py": [
        ("straight_a * curved_b + ", "", kink("x**7")),
        ("axes + cross +", "axes +", TWO + "[x*y]"),
        ("remainder=remainder + error", "remainder=remainder", TWO + "[(x + 2**40) - 2**40 + 3*y]"),
    ],
    "arithmetic/bounds/models.py": [("stray = 0.5 *", "stray = 0.25 *", kink("sign(x)"))],
    "arithmetic/bounds/network.py": [
        ("layer.stray * (2 * straight + layer.stray)", "0", UNIT),
        (
            "remainder += xp.abs(slope) * a.remainder",
            "pass",
            SOUND + "test_a_linear_layer_passes_on_the_remainder_of_its_input",
        ),
    ],
    "arithmetic/bounds/jacobian.py": [
        (
            "spectral + _frobenius(jacobian.radius)",
            "spectral",
            ROUNDING + "test_the_norm_bound_is_true_and_close",
        ),
    ],
    "arithmetic/bounds/algebra.py": [
        ("~(violation.low > 0).any(1)", "~(violation.middle > 0).any(1)", QP)
    ],
    "arithmetic/intervals.py": [
        ("(ulps + 3) * self.precision.unit", "0.0", SPANS),
        ("(weight.shape[1] + 4) * self.precision.unit", "0.0", SPANS),
        (
            "unknown > 0",
            "unknown > 1",
            SPANS,
        ),
        ("slope + 0.5 * radius", "slope", SPANS),
    ],
    "arithmetic/tangents.py": [
        ("self._chosen(gate, a, b))", "a.slopes)", SPANS),
        ("base.multiply(b.value, slope)", "base.scale(slope, _ZERO)", TWO + "[x*y]"),
        ("self._chosen(gate, a, b))", "a.slopes)", TWO + "[max(x, y)]"),
        ("Coefficient(float(exponent))", "Coefficient(exponent - 0.001)", kink("x**7")),
        ("a.value, exponent - 1), factor", "a.value, exponent - 1.001), factor", kink("x**1.5")),
        ("self.base.branch(a.value, zero, one)", "one", NETWORK + "[relu]"),
        ("dict.fromkeys(gate.slopes, jump)", "{}", SPANS),
    ],
    "system/invariant_faces.py": [
        (
            "side == (slope[0].low >= 0)",
            "side != (slope[0].low >= 0)",
            edge("a state that creeps down"),
        ),
        ("if a and a[1].at_most(a[0]) else None", "", edge("a face that a jump crosses")),
    ],
    "system/assumption.py": [
        (
            "_within(face[0], limit, box[face[1]][face[0]])",
            "True",
            edge("an assumption beyond the box"),
        ),
        ("if not is_implied(term)", "if False", edge("a safe state that is not assumed")),
    ],
    "candidate/candidate.py": [
        (
            "image if self.barrier.is_periodic else model.wrapped(algebra, image)",
            "image",
            edge("a wrap onto the far side"),
        ),
    ],
    "system/model.py": [
        ("Coefficient(0.0, size)", "Coefficient(size)", FLOW + "test_an_error_has_either_sign"),
    ],
    "system/variables.py": [
        (
            "np.abs(ends) < 1e-300",
            "np.abs(ends) < 0",
            fault("dynamics undefined on a subnormal sliver", "adaptive"),
        ),
    ],
    "prover/inclusions.py": [
        (
            "(no_safe | (height.high <= level))",
            "True",
            fault("a tiny far-off safe piece", "adaptive"),
        ),
        ("(no_unsafe | (height.low > level))", "True", fault("a tiny obstacle", "grid")),
    ],
    "prover/adaptive.py": [
        ("decays & boxed", "decays", fault("a set that leaves the box", "adaptive")),
        (
            "defined & shrinks & stays",
            "defined & stays",
            fault("a spike that stays in S", "adaptive"),
        ),
        (
            "defined & shrinks & stays",
            "defined & shrinks",
            FAULTS + "test_a_negative_level_must_be_kept_too[adaptive]",
        ),
    ],
    "prover/paper/lipschitz.py": [
        (
            "boxed | (height.low > level)",
            "boxed | (height.low > -9)",
            fault("a set that leaves the box", "grid"),
        ),
        (
            "tight &= step <= allowed * self.sampled.closed_loop",
            "step = step.clip(0, 0.5)",
            fault("a spike 1e-9 wide", "grid"),
        ),
    ],
    "prover/paper/net.py": [
        (
            "* radius <= spare",
            "* radius <= 2 * spare",
            NETS + "test_every_state_of_the_set_is_within_its_radius_of_a_sample[3]",
        ),
        ("if level < 0:", "if False:", FAULTS + "test_a_negative_level_must_be_kept_too[grid]"),
    ],
    "prover/paper/samples.py": [
        (
            "height.low - drop > level",
            "height.low > level",
            NETS + "test_every_state_of_the_set_is_within_its_radius_of_a_sample[3]",
        ),
    ],
    "prover/paper/probabilistic.py": [
        (
            "ball / 2.0**faces",
            "ball * 2.0**faces",
            NETS + "test_a_violation_in_a_thin_segment_is_missed_no_more_often_than_theta[1.0]",
        ),
    ],
    "prover/search.py": [
        (
            "return accounted and ",
            "return ",
            "tests/prover/test_search.py::test_a_proof_with_a_lost_cell_is_no_proof",
        ),
    ],
    "arithmetic/bounds/domains.py": [
        ("flat + mixed + ", "flat + ", BALL),
        ("_root((a.linear**2 * ball).sum(0))", "(np.abs(a.linear) * ball).max(0)", BALL),
    ],
    "arithmetic/bounds/forms.py": [
        ("matrix[0, 0] += pivot + curve", "pass", BALL),
        (" + rest[0] + m * rest[1]", " + rest[0]", BALL),
        ("(1 + 1 / eps) * stray", "stray", BALL),
        ("(1 + eps) * np.einsum", "np.einsum", BALL),
    ],
    "system/hulls.py": [
        (
            "np.where((m > 0) & (m < 1e100), m, 0.0)",
            "m",
            SHAPED + "test_neither_prover_trusts_a_multiplier",
        ),
        (" + np.maximum(*(rest * end for end in self.box)).sum(1)", "", BALL),
        ("np.where(empty, trial, cut)", "trial", BALL),
    ],
    "prover/structured/ellipsoid.py": [
        (" and inside.all()", "", planted("a set that leaves the box", "ellipsoid", "first")),
        (
            "min(1 - alpha_bar + rounding.RELATIVE, 1.0)",
            "0.0",
            threshold("rate", "ellipsoid", "first"),
        ),
        (
            "shrinks & (bound(partial(_multiplier, 0.0)) <= 0)",
            "shrinks",
            SHAPED + "test_below_level_0_the_rate_counts_from_0[first]",
        ),
        ("outside | clear", "outside | True", planted("a tiny obstacle", "ellipsoid", "first")),
        ("spare < 0", "spare < 0.9", planted("a tiny obstacle", "ellipsoid", "first")),
    ],
    "prover/structured/feedback.py": [
        ("inside.all() and ", "", threshold("saturation", "ellipsoid", "first"))
    ],
    "prover/structured/polytope.py": [
        ("value - shortfall - ", "value - ", threshold("rate", "polytope", "first")),
        (" - pushed", "", threshold("push", "polytope", "first")),
        ("(lows > planes.level).any(0)", "True", planted("a tiny obstacle", "polytope", "first")),
    ],
    "prover/structured/safe_set.py": [
        (
            "(highs <= self.claim.level).all(0)",
            "(highs <= self.claim.level).any(0)",
            threshold("round safe set", "polytope", "first"),
        ),
        (
            "taylor.upper(excess) <= 0",
            "excess.centre <= 0",
            threshold("round safe set", "ellipsoid", "first"),
        ),
    ],
    "system/flow.py": [
        ("_ROOM * local", "_ROOM * local / 2", HALVED + "[first]"),
        ("longest**2 * np.array", "0.01 * longest**2 * np.array", solved("-abs(x) + 1", "first")),
        ("sum(1) / 3 + doubt", "sum(1) / 9 + doubt", solved("-x + w", "first")),
        ("total + push / 2", "total", solved("-x + w", "first")),
        ("** 2 / 4 * _magnitudes", "** 2 / 8 * _magnitudes", HALVED + "[first]"),
        (
            "np.where(found, 0.0, np.nan)",
            "0.0",
            FLOW + "test_a_box_that_the_solution_leaves_gives_no_bound",
        ),
    ],
    "system/dynamics.py": [
        ("widened(path[-1], drift)", "path[-1]", FLOW + "test_the_step_holds_every_true_solution")
    ],
}
