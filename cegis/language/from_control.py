"""A linear system of python-control as expressions."""

import math
import numbers
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from cegis.errors import InputError
from cegis.language.foreign import by_label, imported, names_in, number
from cegis.language.tokens import RESERVED, is_name
from cegis.language.wiring import used_definitions
from cegis.support.types import Document

if TYPE_CHECKING:
    from control import LTI, TransferFunction

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def document(
    system: "LTI",
    keys: Document,
    dt: float | str | None,
    integrator: str | None,
    outputs: Sequence[str] | None,
) -> Document:
    """The problem, with the dynamics, and definitions of the outputs that it uses."""
    control = imported("control", "control")
    if isinstance(system, control.TransferFunction):
        (a, b, c, d), labels = _realised(system), []
    elif isinstance(system, control.StateSpace):
        (a, b, c, d), labels = (system.A, system.B, system.C, system.D), system.state_labels
    else:
        raise InputError(
            f"system: it is a {type(system).__name__}, and neither a StateSpace nor a "
            "TransferFunction. For a nonlinear one, use Problem.from_functions or from_casadi."
        )
    states = by_label(labels, names_in(keys, "states"), "states")
    inputs = by_label(system.input_labels, names_in(keys, "inputs", "disturbances"), "inputs")
    for key, names, count in (("states", states, len(a)), ("inputs", inputs, b.shape[1])):
        if len(names) != count:
            also = ", with the disturbances after them" * (key == "inputs")
            raise InputError(
                f"{key}: the system has {count}, and {len(names)} are given. Give a range for "
                f"each, in the system's order{also}."
            )
    equations, values = (
        [_linear(row, states + inputs) for row in np.hstack(pair)] for pair in ((a, b), (c, d))
    )
    dynamics = _dynamics(system, dict(zip(states, equations, strict=True)), dt, integrator)
    named = dict(zip(_output_names(system, outputs), values, strict=True))
    declared = names_in(
        keys, "states", "inputs", "disturbances", "parameters", "definitions", "live"
    )
    for name in named.keys() & declared:
        is_that_state = named.pop(name) == name
        if not is_that_state and (outputs is not None or name in system.output_labels):
            raise InputError(
                f"outputs: {name!r} is an output, and is declared as something else too. "
                "Rename one of the two."
            )
    used = used_definitions({"definitions": named}, keys)
    return keys | {"definitions": used | dict(keys.get("definitions", {})), "dynamics": dynamics}


def _linear(row: np.ndarray, names: list[str]) -> str:
    terms = []
    for factor, name in zip(row.tolist(), names, strict=True):
        if (size := number(factor, "system").strip("(-)")) != "0":
            term = name if size == "1" else f"{size} * {name}"
            terms.append(f"- {term}" if factor < 0 else f"+ {term}")
    return " ".join(terms).removeprefix("+ ") or "0"


def _dynamics(
    system: "LTI", equations: Document, dt: float | str | None, integrator: str | None
) -> Document:
    if system.dt is None:
        raise InputError(
            "system: its time base is not set. Build it with dt=0, or with its period."
        )
    if system.isctime():
        if dt is None:
            raise InputError("dt: the system is continuous. Give the controller's sampling period.")
        return {"dt": dt, "integrator": integrator, "derivative": equations}
    is_own = isinstance(dt, numbers.Real) and (system.dt is True or math.isclose(dt, system.dt))
    if integrator is not None or not (dt is None or is_own):
        raise InputError(
            f"system: it is discrete already, with dt={system.dt}. Leave out `dt` and `integrator`."
        )
    return {"next": equations}


def _output_names(system: "LTI", given: Sequence[str] | None) -> list[str]:
    count = system.noutputs
    if given is None:
        return [
            label if is_name(label) and label not in RESERVED else f"y{k}" if count > 1 else "y"
            for k, label in enumerate(system.output_labels)
        ]
    names = [given] if isinstance(given, str) else list(given)
    if not len(set(names)) == len(names) == count:
        raise InputError(f"outputs: the system has {count}. Give a different name for each.")
    return names


def _realised(system: "TransferFunction") -> Matrices:
    """The observability form. With h the coefficients of the series in 1/s (Markov's parameters),
    `x_1 = y - h_0 u` and `x_k' = x_(k+1) + h_k u`. So without zeros, the states are y and its
    derivatives, or in discrete time its next values."""
    if not system.issiso():
        raise InputError(
            "system: a transfer function with several inputs or outputs does not say what its "
            "states are. Give a StateSpace."
        )
    top, bottom = (
        [
            Fraction(number(value, "system").strip("()"))
            for value in np.trim_zeros(part[0][0], "f").tolist()
        ]
        for part in (system.num, system.den)
    )
    if len(top) > len(bottom) or len(bottom) < 2:
        raise InputError(
            "system: it is improper, or only a gain. Give one with no more zeros than poles."
        )
    order, series = len(bottom) - 1, list[Fraction]()
    for coefficient in [Fraction(0)] * (len(bottom) - len(top)) + top:
        known = sum(p * q for p, q in zip(bottom[1:], reversed(series), strict=False))
        series.append((coefficient - known) / bottom[0])
    a = np.eye(order, k=1)
    a[-1] = [float(-p / bottom[0]) for p in bottom[:0:-1]]
    h = np.array(series, float)[:, None]
    return a, h[1:], np.eye(1, order), h[:1]
