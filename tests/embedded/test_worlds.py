"""Live values and obstacles in C, and in the compiled filter."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import cegis
from cegis import FilterStatus
from cegis.gym import SafetyFilter
from tests.embedded.test_board import assert_sound_in_memory, ran
from tests.embedded.test_gym import Line
from tests.structures import feedback

PROGRAM = """#include <stdio.h>
#include "safety.h"
int main(void) {
    static safety_work work;
    static safety_world world;
    double x[] = {1}, wanted[] = {1}, u[1], memory[SAFETY_MEMORY] = {0};
    const int counts[] = {0, 1, SAFETY_OBSTACLES + 1, -1, 0};
    world.obstacles[0].centre[0] = 2.5, world.obstacles[0].radius = 0.75;
    for (int k = 0; k < 5; k++) {
        world.count = counts[k], world.live_int = k < 4 ? 3 : 3.6;
        printf("%d", safety_step(&work, &world, memory, x, wanted, u, SAFETY_TUBES));
        printf("%d ", safety_inside(&work, &world, x));
    }
    printf("%d", safety_step(&work, NULL, memory, x, wanted, u, SAFETY_TUBES));
    x[0] = 0;
    printf(" %d%d", safety_filter(x, x, u), safety_guard(x, x, u, memory));
    printf("%d%d", safety_contains(x), safety_barrier(x) <= SAFETY_LEVEL);
    return 0;
}
"""
WORLD = {"live": {"int": 3.0}, "obstacles": [[-2.5, 0, 0.5, 0]]}


@pytest.fixture(scope="module")
def fenced(tmp_path_factory):
    """`x + u` can stop at once, anywhere within a live fence."""
    problem = {"states": {"x": [-8, 8]}, "inputs": {"u": [-1, 1]}, "live": {"int": [0.5, 3.5]}}
    problem |= {"dynamics": {"next": {"x": "x + u"}}, "unsafe": "abs(x) >= int"}
    document = {
        "format": 4,
        "verdict": "certified",
        "claim": {"level": 0.0, "alpha_bar": 1.0},
        "problem": problem | {"obstacles": {"position": ["x", "0*x"], "radius": 0, "most": 2}},
        "barrier": {"kind": "quadratic", "centre": [0.0], "matrix": [[100.0]]},
        "controller": feedback([[-1.0]]),
        "backup": {"horizon": 8, "rounding": [1e-6]},
    }
    rest = {"free": ["x"], "centre": [0.0], "reach": [0.011], "brake": feedback([[0.0]])}
    document["backup"]["rest"] = rest
    (path := tmp_path_factory.mktemp("fenced") / "c.json").write_text(json.dumps(document))
    return path


def test_c_takes_a_world_and_promises_nothing_without_one(fenced):
    cegis.export(fenced, "safety.c", prefix="safety", self_test=True)
    strict = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", "-std=c99", *strict, "-c", "safety.c"], check=True)
    Path("main.c").write_text(PROGRAM)
    assert ran("main.c", "safety.o").stdout == "01 11 50 50 50 5 5500"
    assert ran(*strict, "safety_test.c", "safety.o").stdout == "The self-test passed.\n"
    assert_sound_in_memory("safety.c")


def test_the_compiled_filter_takes_worlds_alone_and_in_batches(fenced):
    filter, fences = cegis.CompiledFilter(fenced), np.array([1.5, 2.5, 0.5])
    u, status = filter.filter_with_status([1], [1], live={"int": fences}, obstacles=[])
    assert status.tolist() == [1, 0, 3] and 0.4 < u[0] < 0.5
    for row, fence in enumerate(fences):
        world = {"live": {"int": fence}, "obstacles": []}
        assert filter.filter_with_status([1], [1], **world) == (u[row], status[row])
        assert filter.contains([1], **world) == (filter.barrier([1], **world) <= 0) == (row < 2)
    assert -0.5 < filter.filter([-1.5], [-0.9], **WORLD) < -0.4
    assert filter.contains([[-2.5], [2.5]], **WORLD).tolist() == [False, True]
    wrong = {
        "holds only from": {"live": {"int": 3.6}},
        "has no value": {"live": None},
        "no live parameter": {"live": {"int": 3, "itn": 3}},
        "they are missing": {"obstacles": None},
        "there are 3": {"obstacles": np.ones((3, 4))},
        "row 0": {"obstacles": [[np.nan, 0, 1, 0]]},
        "the shape is": {"obstacles": [[1, 1]]},
    }
    for message, change in wrong.items():
        with pytest.raises(cegis.InputError, match=message):
            filter.guard().filter_with_status([0], [0], **WORLD | change)
        with pytest.raises(cegis.InputError, match=message):
            filter.contains([0], **WORLD | change)


@pytest.mark.parametrize("float32", [False, True])
def test_one_tube_is_enough_to_move_and_to_stay_clear(fenced, float32):
    guard, x = cegis.CompiledFilter(fenced, float32=float32, tubes=1).guard(), np.zeros(1)
    for _ in range(20):
        x += guard.filter(x, [-0.3], **WORLD)
    assert x == pytest.approx(-1.8)


class Rail(Line):
    def input(self, action):
        return action - 0.25 * self.x


def test_the_wrapper_asks_for_the_world_at_each_step(fenced):
    fence = {"int": 2.0}
    env = SafetyFilter(Rail(), fenced, compiled=True, live=lambda *_: dict(fence), obstacles=[])
    env.reset(seed=0)
    for limit in (2.0, 3.0):
        fence["int"] = limit
        steps = [env.step(np.ones(1)) for _ in range(8)]
        assert limit - 0.1 < max(step[0] for step in steps) < limit
        assert max(step[-1]["cegis_status"] for step in steps) < FilterStatus.OUTSIDE
