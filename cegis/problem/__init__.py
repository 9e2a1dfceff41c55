"""Problem files: their schema, expressions, dynamics and sets. Only tracing needs JAX."""
