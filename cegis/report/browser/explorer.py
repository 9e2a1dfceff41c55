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
from cegis.report.pairs import covering
from cegis.report.region import Region
from cegis.runtime.actuator import Actuator
from cegis.runtime.certified_set import CertifiedSet
from cegis.support.types import Document
from cegis.system.variables import Box


def _listed(box: Box) -> list[Document]:
    rows = zip(box.names, *box.inner.tolist(), strict=True)
    return [{"name": name, "low": low, "high": high} for name, low, high in rows]


def programs_of(certificate: Certificate) -> Document:
    """May raise `Untranslatable`."""
    model, floats, code = certificate.problem.model, Floats(jnp), Assembly()
    states, inputs = len(model.states), len(model.inputs)
    home = CertifiedSet(model, certificate.candidate, certificate.claim)

    def is_unsafe(column: Sequence[Array]) -> Array:
        return ~(model.hazard.run(floats, column)[0] > 0)

    def kinds(x: Array) -> list[Array]:
        column = list(x[:, None])
        is_safe = model.safe.run(floats, column)[0] <= 0
        is_assumed = model.assumed(jnp, column) <= 0
        return [home.contains(jnp, x[:, None]), is_safe, is_unsafe(column), ~is_assumed]

    def step(x: Array, u: Array, w: Array) -> list[Array]:
        end = model.step(floats, *(list(vector[:, None]) for vector in (x, u, w)))
        return [jnp.stack(model.wrapped(floats, end))]

    programs = {
        "kinds": translated(code, kinds, states),
        "contains": translated(code, lambda x: [certificate.contains(x)], states),
    }
    if inputs:
        actuator, filter = Actuator(model, np.dtype(float)), certificate._filter
        programs |= {
            "step": translated(code, step, states, inputs, len(model.disturbances)),
            "allowed": translated(code, lambda u: [actuator.allowed(u)], inputs),
            "guard": translated(code, filter, states, inputs, len(filter._blank)),
        }
    return {"programs": programs, "assembly": code.to_document()}


def explorer_data(certificate: Certificate, region: Region) -> Document:
    model = region.model
    return programs_of(certificate) | {
        "states": _listed(model.states),
        "inputs": _listed(model.inputs),
        "disturbances": _listed(model.disturbances),
        "errors": model.error_sizes.tolist(),
        "periodic": model.periodic,
        "rest": region.rest.tolist(),
        "pairs": covering(region, region.rest),
        "hasBackup": certificate.backup is not None,
        "colours": {name.lower(): value for name, value in vars(colours).items() if name.isupper()},
    }
