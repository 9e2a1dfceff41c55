"""Lets JAX take candidates as arguments, so that new weights need no new compilation."""

import jax

from cegis.candidate.candidate import Candidate, Controller
from cegis.candidate.network import Network

jax.tree_util.register_dataclass(Network, ["layers"], ["activation"])
jax.tree_util.register_dataclass(Controller, ["network", "cost", "law"], [])
jax.tree_util.register_dataclass(Candidate, ["barrier", "controller"], [])
