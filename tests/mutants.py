"""Shows that the soundness tests have teeth: weakens one line at a time, and expects a failure.

    python -m tests.mutants [WORD]

It works on a copy of the source, and takes some minutes, so `make test` only checks that every
line below still exists.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOUND, ROUNDING = "tests/bounds/test_soundness.py::", "tests/bounds/test_rounding.py::"
FAULTS, NETS = "tests/prover/test_faults.py::", "tests/prover/test_algorithm_1.py::"
TWO = SOUND + "test_each_operation_on_two_values"
NETWORK = SOUND + "test_networks_on_curved_inputs"
UNIT = SOUND + "test_one_unit_has_no_slack_to_hide_in"
SPANS = "tests/runtime/test_spans.py"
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


# By file: the line, its weakened form, and the test that must notice.
MUTANTS = {
    "bounds/rounding.py": [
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
    "bounds/interval.py": [
        (
            "unknown = 0.0 * (high - low)",
            "unknown = 0.0",
            SOUND + "test_nothing_hides_a_value_that_is_undefined_or_overflows",
        ),
        ("x if exponent % 2 else absolute(x)", "x", kink("x**2")),
        ("xp.where(gate.high <= 0, first", "xp.where(gate.low <= 0, first", kink("sign(x)")),
        ("xp.floor(x.high))", "xp.floor(x.low))", kink("floor(x)")),
    ],
    "bounds/rules.py": [
        ("/ 23.9", "/ 26", function("sin")),
        ("xp.where(dips, bottom,", "xp.where(dips, 0.99 * bottom,", function("silu")),
        ("~_meets(x, math.pi / 2, math.pi)", "x.low <= x.high", function("tan")),
        ("(x.low > 0) | (x.high < 0)", "x.low <= x.high", function("reciprocal")),
        ("abs(p * (p - 1) * (p - 2))", "0.1", kink("x**1.5")),
        ("xp.maximum(slope * below, (1 - slope) * above)", "0.9 * slope * below", kink("abs(x)")),
        ("xp.where(x.high < 0, 0.0, 1.0)", "xp.where(x.low < 0, 0.0, 1.0)", NETWORK + "[relu]"),
        ("raised(x, p - 1)", "raised(x, p - 1.001)", kink("x**1.5")),
    ],
    "problem/functions.py": [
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
    "bounds/taylor.py": [
        ("straight_a * curved_b + ", "", kink("x**7")),
        ("axes + cross +", "axes +", TWO + "[x*y]"),
        ("remainder=remainder + error", "remainder=remainder", TWO + "[(x + 2**40) - 2**40 + 3*y]"),
    ],
    "bounds/models.py": [("stray = 0.5 *", "stray = 0.25 *", kink("sign(x)"))],
    "bounds/network.py": [
        ("layer.stray * (2 * straight + layer.stray)", "0", UNIT),
        (
            "remainder += xp.abs(slope) * a.remainder",
            "pass",
            SOUND + "test_a_linear_layer_passes_on_the_remainder_of_its_input",
        ),
    ],
    "bounds/jacobian.py": [
        ("iv.multiply(b.value, a.gradient)", "iv.exactly(0.0)", TWO + "[x*y]"),
        ("jnp.maximum(p.high, q.high)", "p.high", TWO + "[max(x, y)]"),
        ("iv.exactly(float(exponent))", "iv.exactly(exponent - 0.001)", kink("x**7")),
        (
            "spectral + _frobenius(jacobian.radius)",
            "spectral",
            ROUNDING + "test_the_norm_bound_is_true_and_close",
        ),
    ],
    "bounds/algebra.py": [("~(violation.low > 0).any(1)", "~(violation.middle > 0).any(1)", QP)],
    "problem/spans.py": [
        ("(ulps + 3) * self.precision.unit", "0.0", SPANS),
        ("(weight.shape[1] + 4) * self.precision.unit", "0.0", SPANS),
        (
            "unknown > 0",
            "unknown > 1",
            SPANS,
        ),
        ("slope + 0.5 * radius", "slope", SPANS),
    ],
    "problem/tangents.py": [
        ("self._chosen(gate, a, b))", "a.slopes)", SPANS),
        ("dict.fromkeys(gate.slopes, jump)", "{}", SPANS),
    ],
    "problem/kept_faces.py": [
        (
            "side == (slope[0].low >= 0)",
            "side != (slope[0].low >= 0)",
            edge("a state that creeps down"),
        ),
        ("if a and a[1].at_most(a[0]) else None", "", edge("a face that a jump crosses")),
    ],
    "problem/assumption.py": [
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
    "checker/faces.py": [
        (
            "_at_most(graph, limit, box[axis][s], not s)",
            "True",
            edge("an assumption beyond the box"),
        ),
        ("unknown if x in slopes else ", "", edge("a face that a jump crosses")),
        ("term not in stated and", "False and", edge("a safe state that is not assumed")),
    ],
    "problem/model.py": [
        ("Coefficient(0.0, size)", "Coefficient(size)", FLOW + "test_an_error_has_either_sign"),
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
        ("(decays & boxed)", "decays", fault("a set that leaves the box", "adaptive")),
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
    "prover/lipschitz.py": [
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
    "prover/net.py": [
        (
            "* radius <= spare",
            "* radius <= 2 * spare",
            NETS + "test_every_state_of_the_set_is_within_its_radius_of_a_sample[3]",
        ),
        ("if level < 0:", "if False:", FAULTS + "test_a_negative_level_must_be_kept_too[grid]"),
    ],
    "prover/samples.py": [
        (
            "height.low - drop > level",
            "height.low > level",
            NETS + "test_every_state_of_the_set_is_within_its_radius_of_a_sample[3]",
        ),
    ],
    "prover/probabilistic.py": [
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
    "bounds/domains.py": [
        ("flat + mixed + ", "flat + ", BALL),
        ("_root((a.linear**2 * ball).sum(0))", "(np.abs(a.linear) * ball).max(0)", BALL),
    ],
    "bounds/forms.py": [
        ("matrix[0, 0] += pivot + curve", "pass", BALL),
        (" + rest[0] + m * rest[1]", " + rest[0]", BALL),
        ("(1 + 1 / eps) * stray", "stray", BALL),
        ("(1 + eps) * np.einsum", "np.einsum", BALL),
    ],
    "bounds/hulls.py": [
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
    "checker/forms.py": [("(pivot + m + abs(pivot + m)) / 2", "0", BALL)],
    "checker/feedback.py": [
        ("system.inputs.contain(inputs) and ", "", threshold("saturation", "ellipsoid", "second")),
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
    ],
    "checker/polytope.py": [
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
    "checker/controller.py": [("any(value < 0", "any(not value > 0", ENCLOSE)],
    "checker/claims.py": [
        ('self._avoids("safe", -self.excess)', "True", refuted("tiny far safe piece")),
        ('self._avoids("unsafe", self.excess)', "True", refuted("tiny obstacle")),
        ("(-self.excess).upper() < 0", "(-self.excess).upper() <= 0", CELL),
        ("(under_top or self._holds_on_s(above))", "True", refuted("leaves the top")),
        ("(over_bottom or self._holds_on_s(below))", "True", refuted("leaves the bottom")),
        ("self.height.scale(self.certificate.retention)", "self.height.scale(arb(0))", CELL),
        ("level.is_zero() or", "True or", CELL),
        ("= model.constant.rad()", "= 0", CELL),
    ],
    "problem/flow.py": [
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
    "problem/dynamics.py": [
        ("widened(path[-1], drift)", "path[-1]", FLOW + "test_the_step_holds_every_true_solution")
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
    "checker/batch/claims.py": [
        ("(proven | self._breaks_assumption)", "(proven | True)", refuted("leaves the top")),
        (
            'self._avoids("between", self._step, self.excess, needed)',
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
            "if total.proven == self.count:",
            "if not self.entries:",
            PROVE + "::test_lost_cells_prevent_a_proof",
        ),
    ],
}


def main(word=""):
    survivors = total = 0
    with tempfile.TemporaryDirectory() as copy:
        for part in ("cegis", "workers", "tests"):
            shutil.copytree(
                ROOT / part, Path(copy) / part, ignore=shutil.ignore_patterns("__pycache__")
            )
        shutil.copy(ROOT / "pyproject.toml", copy)
        environment = {"JAX_COMPILATION_CACHE_DIR": str(ROOT / ".jax_cache")} | os.environ
        for name, mutants in MUTANTS.items():
            path = Path(copy) / "cegis" / name
            source = path.read_text()
            for line, weakened, test in mutants:
                if word not in name + line:
                    continue
                path.write_text(source.replace(line, weakened, 1))
                command = [sys.executable, "-B", "-m", "pytest", "-xq", "--tb=line", test]
                run = subprocess.run(
                    command, cwd=copy, env=environment, capture_output=True, text=True
                )
                caught = run.returncode == 1 and not re.search(
                    "(Name|Type|Syntax)Error", run.stdout
                )
                survivors, total = survivors + (not caught), total + 1
                print("caught  " if caught else "SURVIVED", name, line, flush=True)
            path.write_text(source)
    print(f"{total - survivors} of {total} caught")
    return survivors


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
