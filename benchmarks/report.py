"""What the report adds to a run: python benchmarks/report.py quad10d"""

import os
import sys
import tempfile
import time
from pathlib import Path

import cegis


def main(problem: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        cegis.run(problem, out=folder, tracking="off", quiet=True, report=False)
        started, before = time.monotonic(), os.times()
        cegis.resume(folder, quiet=True, report=True)
        wall, spent = (
            time.monotonic() - started,
            [b - a for a, b in zip(before, os.times(), strict=True)],
        )
        size = Path(folder, "report.html").stat().st_size
        print(
            f"{problem}: {size / 1e6:.2f} MB in {wall:.1f} s; "
            f"CPU {sum(spent[:2]):.1f} s here and {sum(spent[2:4]):.1f} s in children; "
            f"load {os.getloadavg()[0]:.1f}"
        )


if __name__ == "__main__":
    main(sys.argv[1])
