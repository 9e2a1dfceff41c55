"""By file: a line of the source, its weakened form, and the test that must notice."""

from tests.mutants import actuators, checker, models, prover, readers, runtime

MUTANTS = {}
for part in (prover, checker, readers, runtime, actuators, models):
    for name, mutants in part.MUTANTS.items():
        MUTANTS.setdefault(name, []).extend(mutants)
