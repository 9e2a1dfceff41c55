"""Translates a JAX function to C99, so that code that is written once also runs on a board."""
