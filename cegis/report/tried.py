"""A run's attempts, as every page names them."""

import re

from cegis.loop.folder import RunFolder
from cegis.support.files import read_json
from cegis.support.types import Document

_DISPUTED = {"status": "lost", "reason": "the second prover does not confirm its proof"}


def read_attempts(folder: RunFolder, is_disputed: bool = False) -> list[Document]:
    path = folder.path / "attempts.json"
    attempts = read_json(path)["attempts"] if path.exists() else []
    return [a | _DISPUTED if is_disputed and a["status"] == "won" else a for a in attempts]


def recipe_of(attempt: Document) -> str:
    """Without the count of its family's own starts, which would be a second numbering."""
    return re.sub(r"^start \d+, ", "", attempt["recipe"])


def learner_of(attempt: Document) -> str:
    return attempt["family"] + (f" ({recipe_of(attempt)})" if attempt["recipe"] else "")
