"""Reads problem files, expressions and traced JAX functions, and builds a `system` from them."""
