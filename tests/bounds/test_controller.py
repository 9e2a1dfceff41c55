"""Bounds of the QP controller, across the kinks between its pieces."""

import jax
import numpy as np
import pytest

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import taylor
from cegis.arithmetic.bounds.compiled import kernel
from cegis.arithmetic.bounds.jacobian import Jacobians
from cegis.arithmetic.bounds.models import Models
from cegis.arithmetic.bounds.ranges import Points
from tests.bounds.test_soundness import random_cells
from tests.support import candidate_for, random_network, shrinking


@pytest.mark.parametrize(
    ("constraints", "cost"),
    [
        ([], [[2, 0], [0, 0.5]]),
        (["-1 <= u + v <= 1", "u - 2*v <= pi/4", "2*u + 2*v <= 2"], [[2, 0.9], [0.9, 1]]),
    ],
)
def test_bounds_hold_the_exact_minimiser(constraints, cost):
    rng = np.random.default_rng(0)
    problem = shrinking(inputs={"u": [-1, 1], "v": [-1, "pi/3"]}, input_constraints=constraints)
    networks = {
        "barrier": random_network(rng, [2, 1]),
        "controller": random_network(rng, [2, 5, 2]) | {"Q": cost},
    }
    model, candidate, cells = (
        problem.model,
        candidate_for(problem, networks),
        random_cells(rng, 2, 2000),
    )

    def bound(cells, candidate):
        box = iv.Interval(cells[0], cells[1])
        kinds = (
            (Models(), taylor.variables(box, np.eye(2))),
            (Jacobians(2), Jacobians(2).seeded(box, np.ones(2))),
            (Points(), iv.rows(box)),
        )
        return [candidate.loop(model).control(algebra, x) for algebra, x in kinds]

    models, duals, points = jax.device_get(kernel(long=True)(bound)(cells, candidate))
    middle, radius = cells.mean(0), (cells[1] - cells[0]) / 2
    for _ in range(20):
        t = rng.uniform(-1.5, 1.5, middle.shape).clip(-1, 1)
        u = candidate.control(np, model, middle + radius * t)
        change = u - candidate.control(np, model, middle)
        for i, (m, dual, point) in enumerate(zip(models, duals, points, strict=True)):
            value = m.centre + (m.linear * t).sum(0) + (m.quadratic * t * t[:, None]).sum((0, 1))
            assert (np.abs(u[i] - value) <= m.remainder + 1e-14).all()
            assert ((point.low <= u[i]) & (u[i] <= point.high)).all()
            ends = np.stack([dual.slopes[0], dual.slopes[1]], 1) * radius * t
            assert (ends.min(0).sum(0) - 1e-14 <= change[i]).all() and (
                change[i] <= ends.max(0).sum(0) + 1e-14
            ).all()
    assert np.median(models[0].remainder) < 1e-5
