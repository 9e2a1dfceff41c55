import numpy as np

from cegis.candidate.controlled import ControlledPlant
from cegis.candidate.controllers import load_controller
from cegis.learn.switches import with_switches
from tests.support import candidate_for, diamond, shrinking


def added(action):
    problem, rng = shrinking("0.5*x + u", inputs={"u": [-1, 1]}), np.random.default_rng(0)
    model = ControlledPlant.of(problem.model, load_controller({"u": action}, problem).controller)
    probes = model.states.sample(rng, 2000).T
    return with_switches(model, candidate_for(shrinking(), diamond()), 0.0, probes, rng)[:, 2000:]


def test_probes_lie_close_to_a_switch_on_both_sides_of_it():
    x, y = added("0.2 if x + y**2 > 0.3 else -0.2")
    first, second = np.split(x + y**2 - 0.3, 2)
    assert len(first) > 50 and np.abs([first, second]).max() < 0.01
    assert (first * second < 0).all()


def test_a_controller_without_jumps_gets_none():
    assert not added("-x").size
