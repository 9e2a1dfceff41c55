"""Lets JAX take candidates as arguments, so that new weights need no new compilation."""

import jax

from cegis.arithmetic.network import Network
from cegis.candidate.candidate import Candidate
from cegis.candidate.kinds import BARRIERS, CONTROLLERS

jax.tree_util.register_dataclass(Network, ["layers"], ["activation"])
for _kind in (Candidate, *BARRIERS, *CONTROLLERS):
    jax.tree_util.register_dataclass(_kind)
