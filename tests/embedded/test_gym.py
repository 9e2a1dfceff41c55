"""The Gymnasium wrapper on the compiled filter, on vector environments and discrete actions."""

import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import cegis
from cegis import FilterStatus
from cegis.embedded.actions import actions_for
from cegis.gym import SafetyFilter


class Line(gymnasium.Env):
    """Half of its episodes begin where nothing can save them."""

    observation_space, action_space = Box(-9, 9, (1,), float), Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.left = self.np_random.uniform(-7, 7, 1), self.np_random.integers(3, 12)
        return self.x, {"start": self.x[0]}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x, self.left = 1.25 * self.x + self.input(action), self.left - 1
        assert abs(self.x) < 4
        return self.x, 0.0, False, not self.left, {}

    def input(self, action):
        return action.astype(float)


def test_the_compiled_filter_keeps_an_environment_safe(line):
    env = copy.deepcopy(SafetyFilter(Line(), line, compiled=True))
    env.reset(seed=0)
    infos = [env.step(np.ones(1))[-1] for _ in range(30)]
    assert all(info["cegis_inside"] for info in infos) and env.unwrapped.x > 3.9
    assert FilterStatus.ADJUSTED in [info["cegis_status"] for info in infos]


@pytest.mark.parametrize(
    ("mode", "compiled"),
    [*((mode, True) for mode in AutoresetMode), (AutoresetMode.NEXT_STEP, False)],
)
def test_every_episode_of_a_vector_environment_begins_inside_and_stays(line, mode, compiled):
    envs = SafetyFilter(SyncVectorEnv([Line] * 5, autoreset_mode=mode), line, compiled=compiled)
    (x, info), ended, episodes = envs.reset(seed=0), np.zeros(5, bool), 0
    assert isinstance(envs, gymnasium.vector.VectorEnv) and (info["start"] == x[:, 0]).all()
    for _ in range(40):
        idle = ended & (mode == AutoresetMode.NEXT_STEP)
        x, _, _, ended, info = envs.step(np.sign(x))
        fresh, episodes = ended if mode == AutoresetMode.SAME_STEP else idle, episodes + ended.sum()
        if mode == AutoresetMode.DISABLED and (fresh := ended).any():
            x, _ = envs.reset(options={"reset_mask": ended})
        assert info["cegis_inside"].all() and (info["cegis_status"] < FilterStatus.OUTSIDE).all()
        assert (info["_cegis_status"] == ~idle).all()
        assert (envs._loop._guard._memory[:, 0] == ~fresh).all()
    assert episodes > 15


def test_a_vector_environment_that_resets_only_as_a_whole_is_named(line):
    with pytest.raises(cegis.InputError, match="reset_inside=False"):
        SafetyFilter(gymnasium.make_vec("CartPole-v1", 2, "vector_entry_point"), line)


def model_with(**inputs):
    step = {"next": {"x": "0.5*x + " + " + ".join(inputs)}}
    problem = {"states": {"x": [-8, 8]}, "inputs": inputs, "dynamics": step, "unsafe": "x > 7"}
    return cegis.Problem.from_dict(problem).model


def test_discrete_actions_number_the_values_as_they_are_listed():
    a, b = {"values": [0.5, -1, 0]}, {"values": [0, 1]}
    one = actions_for(model_with(a=a), Discrete(3, start=1))
    np.testing.assert_equal(one.inputs([1, 2, 3, 0, 1.5])[:, 0], [0.5, -1, 0, np.nan, np.nan])
    assert one.action(one.inputs(2)) == 2
    two = actions_for(model_with(a=a, b=b), MultiDiscrete([3, 2]))
    assert two.inputs([0, 1]).tolist() == [0.5, 1] and two.action(np.array([0, 0])).tolist() == [
        2,
        0,
    ]
    for inputs, message in (
        (a, "has 3"),
        ([0, 1], "has no"),
        ({"values": [1, 0]}, "another order"),
    ):
        with pytest.raises(cegis.InputError, match=message):
            actions_for(model_with(a=inputs), Discrete(2))
