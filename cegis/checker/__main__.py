"""The checker with nothing around it: `python -m cegis.checker CERTIFICATE`.

This folder also runs as a copy, with python-flint alone. `cegis check` is friendlier, but reads the
file with the rest of the package.
"""

import json
import sys
from argparse import ArgumentParser
from pathlib import Path

from . import describe, prove
from .document import require_known


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return mapping


def main(path: str, arb_only: bool = True, state: str | None = None) -> int:
    try:
        # Numbers stay text, so that the problem's decimals are not rounded.
        document = json.loads(Path(path).read_bytes(), parse_float=str, object_pairs_hook=_unique)
        require_known(document)
        if document.get("format") is None:
            raise ValueError("certificate lacks the key 'format'")
        # The weights depend on the order of the names, which a tool that sorts keys would change.
        for key, names in (document.get("proof") or {}).get("order", {}).items():
            if list(document["problem"].get(key, ())) != names:
                raise ValueError(f"the {key} were proven in the order {names}. Restore that order")
        print(describe(document), flush=True)
        finding = prove(document, arb_only=arb_only, state=state)
        print(f"{finding.verdict}: {finding.reason}", flush=True)
    except Exception as error:  # Python's own status 1 would say "refuted".
        cause = str(error) if isinstance(error, ValueError | OSError) else repr(error)
        print(f"error: {path}: {cause if cause.isprintable() else ascii(cause)}.", file=sys.stderr)
        return 2
    return {"certified": 0, "refuted": 1}.get(finding.verdict, 3)


if __name__ == "__main__":
    parser = ArgumentParser("python -m cegis.checker", allow_abbrev=False)
    parser.add_argument("certificate", metavar="CERTIFICATE")
    parser.add_argument("--batches", action="store_true", help="use NumPy too, which is quicker")
    parser.add_argument("--state", help="also confirm this state: 0.1,0.2 or p=0.1,v=0.2")
    words = sys.argv[1:]
    if "--state" in words[:-1]:  # Apart, a value such as -1,2 would be taken for an option.
        place = words.index("--state")
        words[place : place + 2] = [f"--state={words[place + 1]}"]
    given = parser.parse_args(words)
    sys.exit(main(given.certificate, not given.batches, given.state))
