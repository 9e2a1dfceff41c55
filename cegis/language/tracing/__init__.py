"""Writes JAX functions out as the expressions of a problem file."""
