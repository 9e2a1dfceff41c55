"""Problem files: their schema, expressions, dynamics and sets. Nothing here imports JAX at load."""
