"""The package `workers`, under a name that a user's own workers.py cannot hide."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[2] / "workers")]
