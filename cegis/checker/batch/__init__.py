"""The same cells as in Arb, many at a time, in NumPy's doubles. Arb takes those that stay open."""
