"""What the page's scripts get: the certificate's set, its filter and the plant, as programs."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.algebra import Floats
from cegis.certificate import Certificate
from cegis.report import colours
from cegis.report.browser.assembly import Assembly
from cegis.report.browser.programs import translated
from cegis.report.pairs import covering, map_axes
from cegis.report.region import Region
from cegis.runtime.actuator import Actuator
from cegis.runtime.certified_set import CertifiedSet
from cegis.support.types import Document
from cegis.system.variables import Box

_OBSTACLES = 5


def _listed(box: Box) -> list[Document]:
    rows = zip(box.names, *box.inner.tolist(), strict=True)
    return [{"name": name, "low": low, "high": high} for name, low, high in rows]


def example_obstacles(region: Region) -> np.ndarray | None:
    """Rows for a few that stand still, spread round the state of rest and well clear of it."""
    model = region.model
    if (obstacles := model.obstacles) is None:
        return None
    states = np.vstack([region.rest, model.states.sample(np.random.default_rng(0), 512)]).T
    places = np.array(obstacles.position.run(Floats(np), list(states))).T
    span, chosen = np.ptp(places, axis=0).min(), [places[0]]
    places = places[region.allowed(states) & np.isfinite(places).all(1)]
    # Beyond two dimensions, they lie on the plane that the map shows.
    places[:, 2:] = chosen[0][2:]
    for place in places[np.argsort(np.linalg.norm(places - chosen[0], axis=1))]:
        if np.linalg.norm(chosen - place, axis=1).min() > span / 5 + obstacles.radius:
            chosen.append(place)
    rows = [[*place, span / 20, 0.0] for place in chosen[1 : 1 + min(_OBSTACLES, obstacles.most)]]
    return np.reshape(rows, (-1, obstacles.columns))


def programs_of(certificate: Certificate, obstacles: np.ndarray | None = None) -> Document:
    """The last argument of each is the live values. May raise `Untranslatable`."""
    model, floats, code = certificate.problem.model, Floats(jnp), Assembly()
    states, inputs, lives = len(model.states), len(model.inputs), len(model.live)
    backup, candidate = certificate.backup, certificate.candidate
    home = CertifiedSet(model, backup.target(candidate) if backup else candidate, certificate.claim)

    def world(live: Array) -> Document:
        return {"live": dict(zip(model.live.names, live, strict=True)), "obstacles": obstacles}

    def kinds(x: Array, live: Array) -> list[Array]:
        column = list(x[:, None])
        is_unsafe = ~(model.at(live).hazard.run(floats, column)[0] > 0)
        if model.obstacles and obstacles is not None:
            gaps = jnp.stack(model.obstacles.position.run(floats, column), 1) - obstacles[:, :-2]
            is_unsafe |= (
                (gaps**2).sum(1) <= (obstacles[:, -2] + model.obstacles.radius) ** 2
            ).any()
        is_safe = model.safe.run(floats, column)[0] <= 0
        return [home.contains(jnp, x[:, None]), is_safe, is_unsafe, model.assumed(jnp, column) > 0]

    def contains(x: Array, live: Array) -> list[Array]:
        return [certificate.contains(x, **world(live))]

    def step(x: Array, u: Array, w: Array, live: Array) -> list[Array]:
        end = model.at(live).step(floats, *(list(vector[:, None]) for vector in (x, u, w)))
        return [jnp.stack(model.wrapped(floats, end))]

    def allowed(x: Array, u: Array, _: Array) -> list[Array]:
        return [Actuator(model, np.dtype(float), x).allowed(u)]

    def guard(x: Array, wanted: Array, memory: Array, live: Array) -> Sequence[Array]:
        return certificate._filter(x, wanted, memory, **world(live))

    programs = {
        "kinds": translated(code, kinds, states, lives),
        "contains": translated(code, contains, states, lives),
    }
    if inputs:
        memory = len(certificate._filter._blank)
        programs |= {
            "step": translated(code, step, states, inputs, len(model.disturbances), lives),
            "allowed": translated(code, allowed, states, inputs, lives),
            "guard": translated(code, guard, states, inputs, memory, lives),
        }
    return {"programs": programs, "assembly": code.to_document()}


def explorer_data(certificate: Certificate, region: Region) -> Document:
    model = region.model
    return programs_of(certificate, example_obstacles(region)) | {
        "states": _listed(model.states),
        "inputs": _listed(model.inputs),
        "disturbances": _listed(model.disturbances),
        "live": _listed(model.live),
        "map": map_axes(region),
        "isHomePlaced": region.resting is not None,
        "errors": model.error_sizes.tolist(),
        "periodic": model.periodic,
        "rest": region.rest.tolist(),
        "pairs": covering(region, region.rest),
        "hasBackup": certificate.backup is not None,
        "colours": {name.lower(): value for name, value in vars(colours).items() if name.isupper()},
    }
