"""A run's attempts, as every page names them."""

import re

from cegis.loop.folder import RunFolder
from cegis.result import ACCEPTED
from cegis.support.files import read_json
from cegis.support.types import Document


def read_attempts(folder: RunFolder, result: Document) -> list[Document]:
    """`result` is empty while the run goes on. If it ends without a certificate, none has won."""
    path = folder.path / "attempts.json"
    attempts = read_json(path)["attempts"] if path.exists() else []
    if not result or result["verdict"] in ACCEPTED:
        return attempts
    reason = "its home was proven, but nothing brought the safe set there"
    reason = "the second prover does not confirm it" if "second_prover" in result else reason
    return [
        a | {"status": "lost", "reason": reason} if a["status"] == "won" else a for a in attempts
    ]


def recipe_of(attempt: Document) -> str:
    """Without the count of its family's own starts, which would be a second numbering."""
    return re.sub(r"^start \d+, ", "", attempt["recipe"])


def learner_of(attempt: Document) -> str:
    return attempt["family"] + (f" ({recipe_of(attempt)})" if attempt["recipe"] else "")
