"""The bounds on a cube and a ball, and on a polytope, in both provers, against Arb and SciPy."""

import numpy as np
import pytest
from flint import arb, arb_mat
from scipy.optimize import linprog

from cegis.arithmetic.bounds import forms
from cegis.arithmetic.bounds.domains import CubeAndBall
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.checker import ellipsoid
from cegis.checker import forms as arb_forms
from cegis.checker.models import Model
from cegis.checker.safe_set import safe_hull as arb_safe_hull
from cegis.checker.system import System
from cegis.system.hulls import Polytope, safe_hull
from tests.bounds.reference import precise
from tests.support import shrinking


def random_model(rng, size, bend=1.0):
    """Some parts are left out, so that the others have no slack to hide in."""
    on = rng.random(4) < 0.6
    centre, linear = on[0] * rng.normal(size=1), on[1] * rng.normal(size=(size, 1))
    quadratic, remainder = (
        on[2] * bend * rng.normal(size=(size, size, 1)),
        on[3] * bend * rng.random(1),
    )
    total = abs(centre) + abs(linear).sum() + abs(quadratic).sum() + remainder + 1e-9
    return Taylor(centre, linear, quadratic, remainder, total, Interval(-total, total))


def in_arb(a, ball):
    constant = arb(float(a.centre[0]), float(a.remainder[0]))
    parts = arb_mat(a.linear.T.tolist()), arb_mat(a.quadratic[..., 0].tolist())
    return Model(constant, *parts, tuple(np.flatnonzero(ball).tolist()))


def values(a, t):
    return a.centre + a.linear[:, 0] @ t + np.einsum("ib,ij,jb->b", t, a.quadratic[..., 0], t)


def exactly_at(a, t):
    row = arb_mat([t.tolist()])
    curved = row * arb_mat(a.quadratic[..., 0].tolist()) * row.transpose()
    return float(a.centre[0]) + (row * arb_mat(a.linear.tolist()))[0, 0] + curved[0, 0]


def cases(count=150):
    rng = np.random.default_rng(0)
    for _ in range(count):
        size = rng.integers(1, 5)
        ball = np.sort(rng.random(size) < 0.5)
        t = rng.uniform(-1.5, 1.5, (size, 3000))
        t[~ball] = t[~ball].clip(-1, 1)
        t[ball] /= np.maximum(np.linalg.norm(t[ball], axis=0) * (1 + 1e-15), 1)
        yield rng, ball, t


def test_ranges_on_a_cube_and_a_ball():
    for rng, ball, t in cases():
        a = random_model(rng, len(ball))
        with np.errstate(all="ignore"):
            found = CubeAndBall(ball[:, None]).range(a)
        with precise():
            top = exactly_at(a, t[:, values(a, t).argmax()]) + float(a.remainder[0])
            assert not top > float(found.high[0]) and not top > in_arb(a, ball).ball().upper()


def test_the_bound_under_a_constraint():
    tight = 0
    for rng, ball, t in cases():
        goal, limit, m = random_model(rng, len(ball)), random_model(rng, len(ball)), rng.random()
        goal = goal._replace(
            quadratic=goal.quadratic - rng.choice([0, 2]) * np.eye(len(ball))[..., None],
            size=goal.size + 8,
        )
        with np.errstate(all="ignore"):
            (first,) = forms.highest_where(goal, limit, ball[:, None], lambda s, m=m: m + 0 * s)
        with precise():
            second = arb_forms.upper_where(
                in_arb(goal, ball), in_arb(limit, ball), lambda _, m=m: m
            )
            worst = t[:, (values(goal, t) - m * values(limit, t)).argmax()]
            top = exactly_at(goal, worst) - m * exactly_at(limit, worst)
            top += float(goal.remainder[0]) + arb(m) * float(limit.remainder[0])
            assert not top > float(first) and not top > second
            tight += bool(top + 0.05 > float(first) and top + 0.05 > second)
    assert tight > 50


def test_the_model_above_a_sum_of_squares():
    for rng, ball, t in cases():
        rows = [random_model(rng, len(ball), 0.1) for _ in range(rng.integers(1, 3))]
        truth = sum((np.abs(values(row, t)) + row.remainder) ** 2 for row in rows)
        with np.errstate(all="ignore"):
            first = forms.squared_norm(rows, CubeAndBall(ball[:, None]))
        worst = t[:, (truth - values(first, t)).argmax()]
        with precise():
            top = sum((abs(exactly_at(r, worst)) + float(r.remainder[0])) ** 2 for r in rows)
            assert not top > exactly_at(first, worst) + float(first.remainder[0])
            second, point = (
                ellipsoid._above_squares([in_arb(r, ball) for r in rows]),
                arb_mat([worst.tolist()]),
            )
            moved = (second.linear + point * second.quadratic) * point.transpose()
            assert not top > second.constant + moved[0, 0]


@pytest.mark.parametrize("spoilt", [False, True])
def test_the_support_of_a_polytope_holds_whatever_the_multipliers(spoilt, monkeypatch):
    rng = np.random.default_rng(0)
    normals, offsets, goals = (
        rng.normal(size=(30, 5)),
        rng.uniform(1, 2, 30),
        rng.normal(size=(40, 5)),
    )
    box = np.array([[-0.6] * 5, [3.0] * 5])
    if spoilt:
        guess = rng.integers(30, size=(40, 5)), rng.uniform(-0.2, 0.1, (40, 5))
        monkeypatch.setattr("cegis.system.hulls.multipliers", lambda *_: guess)
    bounds = Polytope(normals, offsets, -0.25, box).support(goals)[0]
    truths = np.array([-linprog(-g, normals, offsets - 0.25, bounds=box.T).fun for g in goals])
    assert (bounds >= truths - 1e-12).all() and (spoilt or (bounds < truths + 1e-8).all())


def test_the_hull_of_the_safe_set():
    problem = shrinking(safe="(x - 0.25)**2 + y**2 <= 0.25 or (x - 1.25)**2 + y**2 <= 1e-18")
    second = [[float(end) for end in side] for side in arb_safe_hull(System(problem.document))]
    for hull in (safe_hull(problem.model).outer.T, np.array(second)):
        spare = (hull - [[-0.25, 1.25 + 1e-9], [-0.5, 0.5]]) * [-1, 1]
        assert (spare >= 0).all() and (spare < 1e-5).all()
