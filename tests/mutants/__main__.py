"""Shows that the soundness tests have teeth: weakens one line at a time, and expects a failure.

    python -m tests.mutants [WORD]

It works on a copy of the source, and takes some minutes, so `make test` only checks that every
mutant's line still exists.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.mutants import MUTANTS

ROOT = Path(__file__).parents[2]


def main(word=""):
    survivors = total = 0
    with tempfile.TemporaryDirectory() as copy:
        for part in ("cegis", "workers", "tests"):
            shutil.copytree(
                ROOT / part, Path(copy) / part, ignore=shutil.ignore_patterns("__pycache__")
            )
        shutil.copy(ROOT / "pyproject.toml", copy)
        environment = {"JAX_COMPILATION_CACHE_DIR": str(ROOT / ".jax_cache")} | os.environ
        for name, mutants in MUTANTS.items():
            path = Path(copy) / "cegis" / name
            source = path.read_text()
            for line, weakened, test in mutants:
                if word not in name + line:
                    continue
                path.write_text(source.replace(line, weakened, 1))
                command = [sys.executable, "-B", "-m", "pytest", "-xq", "--tb=line", test]
                run = subprocess.run(
                    command, cwd=copy, env=environment, capture_output=True, text=True
                )
                caught = run.returncode == 1 and not re.search(
                    "(Name|Type|Syntax)Error", run.stdout
                )
                survivors, total = survivors + (not caught), total + 1
                print("caught  " if caught else "SURVIVED", name, line, flush=True)
            path.write_text(source)
    print(f"{total - survivors} of {total} caught")
    return survivors


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
