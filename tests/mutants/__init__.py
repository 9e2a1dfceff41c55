"""By file: a line of the source, its weakened form, and the test that must notice."""

from tests.mutants import checker, prover, readers, runtime

MUTANTS = prover.MUTANTS | checker.MUTANTS | readers.MUTANTS | runtime.MUTANTS
