"""The test that a user runs once on the board. Its answers come from JAX, not from the C."""

import numpy as np

from cegis.arithmetic.c.source import literal, suffix
from cegis.embedded.interface import STRICT_ARITHMETIC, Interface
from cegis.embedded.libm_checks import arithmetic_checks, table
from cegis.embedded.trials import Calls, Trials
from cegis.embedded.world import initialiser
from cegis.runtime.status import FilterStatus

_EACH = 12  # cases of each status
_FLIGHTS, _STEPS = 16, 48
_NUDGES, _NUDGE = 6, 256  # a case must keep its answer when it is moved by so many roundings
_TOLERANCE = 0.02  # of an input's half-range: another libm may end the search a little elsewhere

_HELPERS = """#define P_ROWS(table) ((int)(sizeof(table) / sizeof(table)[0]))
typedef void (*P_reporter)(const char *check, int row);

static int P_expect(int right, P_reporter report, const char *check, int row) {
    if (!right && report) report(check, row);
    return !right;
}"""
_STATES = """/* A row has a state, and whether it is in the set. */
static int P_check_set(P_work *work, P_reporter report) {
    int failures = 0;
    for (int row = 0; row < P_ROWS(P_states); row++) {
        const P_real *x = P_states[row];
        failures += P_expect(P_inside(work, $world x) == (x[P_STATES] > 0), report, "set", row);
    }
    return failures;
}"""
_CALLS = """/* A row has a state, the wanted input, the input to apply and the status. */
static int P_check_filter(P_work *work, P_reporter report) {
    int failures = 0;
    for (int row = 0; row < P_ROWS(P_calls); row++) {
        const P_real *x = P_calls[row], *wanted = x + P_STATES, *answer = wanted + P_INPUTS;
        P_real u[P_INPUTS], memory[P_MEMORY] = {0};
        const int status = P_step(work, $world memory, x, wanted, u, P_TUBES);
        int near = 1;
        for (int k = 0; k < P_INPUTS; k++) {
            near &= fabs$f(u[k] - answer[k]) <= (status == P_UNCHANGED ? 0 : P_tolerances[k]);
        }
        failures += P_expect(status == (int)answer[P_INPUTS], report, "status", row);
        failures += P_expect(near, report, "input", row);
    }
    return failures;
}"""
_MAIN = """#ifndef P_NO_MAIN
#include <stdio.h>

static void P_print(const char *check, int row) { printf("failed: %s, row %d\\n", check, row); }

int main(void) {
    static P_work work;
    const int failures = P_self_test(&work, P_print);
    puts(failures ? "The self-test FAILED. Do not use the filter here." : "The self-test passed.");
    return failures != 0;
}
#endif"""


def self_test(interface: Interface, trials: Trials) -> str:
    """`trials` runs the same filter as the C file."""
    real, rng = interface.real, np.random.default_rng(0)
    x = trials.members(_FLIGHTS, rng)
    parts = [
        "/* The self-test. Build it with the filter's file and flags. With P_NO_MAIN it needs no\n"
        "   stdio, and your program calls P_self_test. */",
        STRICT_ARITHMETIC,
        _HELPERS,
        arithmetic_checks(interface.code.text(), interface.dtype),
        f"static const P_real P_states[][P_STATES + 1] = {table(_states(trials, x, rng), real)};",
    ]
    if needs_world := interface.model.needs_world:
        parts.append(f"static const P_world P_some_world = {initialiser(trials.world, real)};")
    parts.append(_STATES)
    checks = ["P_check_rounding(report)", "P_check_libm(report)", "P_check_set(work, report)"]
    if len(trials.model.inputs):
        tolerances = (literal(_TOLERANCE * half, real) for half in trials.model.inputs.half)
        rows = table(np.column_stack(_calls(trials, x, rng)), real)
        parts += [
            f"static const P_real P_tolerances[] = {{{', '.join(tolerances)}}};",
            f"static const P_real P_calls[][P_STATES + 2 * P_INPUTS + 1] = {rows};",
            _CALLS.replace("$f", suffix(real)),
        ]
        checks.append("P_check_filter(work, report)")
    lines = [
        "int failures = 0;",
        *(f"failures += {check};" for check in checks),
        "return failures;",
    ]
    parts += ["\n    ".join(["int P_self_test(P_work *work, P_reporter report) {", *lines]) + "\n}"]
    text = "\n\n".join([*parts, _MAIN]).replace("$world ", "&P_some_world, " * needs_world)
    return f"{interface.header()}\n{text}\n"


def _states(trials: Trials, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Those that are not near the edge, where precisions may differ."""
    box, contains = trials.model.states, trials.contains
    x = np.vstack([x, box.sample(rng, _EACH), box.middle + 3 * box.half, np.nan * box.middle])
    steps = 0.02 * box.half * np.vstack([np.eye(len(box)), -np.eye(len(box))])
    inside = contains(x)
    is_clear = np.all([contains(x + step) == inside for step in steps], 0)
    return np.column_stack([x, inside])[is_clear]


def _calls(trials: Trials, start: np.ndarray, rng: np.random.Generator) -> Calls:
    """Some of each status, and with NaN and infinity."""
    states, inputs = trials.model.states, trials.model.inputs
    x = np.vstack([start, states.sample(rng, _EACH)])
    wanted = inputs.sample(rng, len(x))
    if len(start):
        flight = trials.flown(start, _STEPS, rng)
        x = np.vstack([x, flight.x.reshape(-1, len(states))])
        wanted = np.vstack([wanted, flight.wanted.reshape(-1, len(inputs))])
    status, order = trials.answers(x, wanted).status, rng.permutation(len(x))
    rows = np.concatenate([order[status[order] == code][:_EACH] for code in FilterStatus])
    odd = np.outer([np.nan, np.inf, 0], np.ones(len(inputs))) + inputs.middle
    x = np.vstack([x[rows], x[0], x[0], np.nan * x[0]])
    calls, is_steady = trials.answers(x, np.vstack([wanted[rows], odd])), np.ones(len(x), bool)
    for _ in range(_NUDGES):
        nudge = _NUDGE * np.finfo(trials.dtype).eps * rng.uniform(-1, 1, x.shape)
        other = trials.answers(x + nudge * (abs(x) + states.half), calls.wanted)
        is_near = (abs(other.u - calls.u) <= _TOLERANCE / 4 * inputs.half).all(1)
        is_steady &= is_near & (other.status == calls.status)
    return Calls(*(part[is_steady] for part in calls))
