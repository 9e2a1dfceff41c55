"""The first prover: one branch-and-bound search, the tests that it runs, and the verdict."""
