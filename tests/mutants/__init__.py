"""By file: a line of the source, its weakened form, and the test that must notice."""

from tests.mutants import actuators, checker, embedded, models, prover, readers, rooms, runtime

MUTANTS = {}
for part in (prover, checker, readers, runtime, actuators, models, rooms, embedded):
    for name, mutants in part.MUTANTS.items():
        MUTANTS.setdefault(name, []).extend(mutants)
