"""A traced program without its repeats, and without what no wanted result needs."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

Atom = Var | Literal


class Pruned(NamedTuple):
    equations: list[
        tuple[JaxprEqn, list[Atom]]
    ]  # each with the operands that now stand for its own
    results: list[Atom]
    reads: Counter[Var]


def pruned(program: Jaxpr, wanted: Sequence[bool]) -> Pruned:
    same, seen, unique = dict[Var, Var](), dict[Hashable, JaxprEqn](), []

    def first(atoms: Sequence[Atom]) -> list[Atom]:
        return [same.get(atom, atom) if isinstance(atom, Var) else atom for atom in atoms]

    for equation in program.eqns:
        operands = first(equation.invars)
        earlier = seen.setdefault(_key(equation, operands), equation)
        if earlier is equation:
            unique.append((equation, operands))
        else:
            same.update(zip(equation.outvars, earlier.outvars, strict=True))
    results, equations = first(program.outvars), []
    needed = (atom for atom, is_wanted in zip(results, wanted, strict=True) if is_wanted)
    reads = Counter(atom for atom in needed if isinstance(atom, Var))
    for equation, operands in reversed(unique):
        if any(reads[variable] for variable in equation.outvars):
            equations.append((equation, operands))
            reads.update(atom for atom in operands if isinstance(atom, Var))
    return Pruned(equations[::-1], results, reads)


def _key(equation: JaxprEqn, operands: Sequence[Atom]) -> Hashable:
    """Equal only for equations with the same results."""
    atoms = (a if isinstance(a, Var) else (a.aval, np.asarray(a.val).tobytes()) for a in operands)
    key = equation.primitive, tuple(atoms), tuple(sorted(equation.params.items()))
    try:
        hash(key)
    except TypeError:
        return id(equation)
    return key


def length(program: Jaxpr) -> int:
    """Its equations, with those within its loops, branches and calls."""
    return sum(1 + sum(map(length, jaxprs_in_params(e.params))) for e in program.eqns)
