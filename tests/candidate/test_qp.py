import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

from tests.support import shrinking


def least_distance(cost, c, rows, limits):
    """An independent solver: Lawson and Hanson's reduction to non-negative least squares."""
    root = np.linalg.inv(np.linalg.cholesky(cost).T)
    free = -np.linalg.solve(cost, c)
    system = np.vstack([-(rows @ root).T, rows @ free - limits])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target, maxiter=10_000)[0] - target
    return free + root @ (-residual[:-1] / residual[-1])


def random_polytope(rng, size, degenerate):
    names = [f"u{i}" for i in range(size)]
    faces = [(rng.integers(-3, 4, size), int(rng.integers(1, 4))) for _ in range(3)]
    if degenerate:  # a repeated face, a parallel one, and one through a corner of the box
        faces += [(2 * faces[0][0], 2 * faces[0][1]), (-faces[1][0], 0), (np.ones(size, int), size)]
    texts = [
        " + ".join(f"({a})*{n}" for a, n in zip(row, names, strict=True)) + f" <= {b}"
        for row, b in faces
    ]
    return shrinking(inputs={name: [-1, 1] for name in names}, input_constraints=texts).model


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("seed", range(9))
def test_it_agrees_with_an_independent_solver(seed, degenerate):
    rng, size = np.random.default_rng(seed), 1 + seed % 3
    model = random_polytope(rng, size, degenerate)
    root = rng.normal(size=(size, size))
    cost = root @ root.T + 0.3 * np.eye(size)
    c = 3 * rng.normal(size=(size, 100))
    rows, limits = np.array(model.input_set.rows, float), np.array(model.input_set.limits, float)
    expected = np.array([least_distance(cost, column, rows, limits) for column in c.T]).T
    assert (
        np.abs(model.input_set.projection(cost).solve(np, model.inputs, c) - expected).max() < 1e-9
    )


def test_a_polytope_without_interior():
    model = shrinking(
        inputs={"u": [-1, 1], "v": [-1, 1]}, input_constraints=["1 <= u + v <= 1"]
    ).model
    u = model.input_set.projection(np.eye(2)).solve(np, model.inputs, np.array([[0.0, -5], [0, 0]]))
    assert u == pytest.approx(np.array([[0.5, 1], [0.5, 0]]))


def test_on_a_face_the_gradient_is_the_projection_onto_it():
    model = shrinking(inputs={"u": [-1, 1], "v": [-1, 1]}, input_constraints=["u + v <= 1"]).model
    law = jax.tree.map(jnp.asarray, model.input_set.projection(np.eye(2)))
    slope = jax.jacobian(lambda c: law.solve(jnp, model.inputs, c[:, None])[:, 0])(
        jnp.array([-1.0, -0.9])
    )
    assert np.asarray(slope) == pytest.approx(np.array([[-0.5, 0.5], [0.5, -0.5]]))
