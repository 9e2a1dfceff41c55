"""Gives each array of a function a place in the work memory."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_DECLARATION = re.compile(r" *P_ARRAY\((\w+), (v\d+), (\d+)\);")


class Frame(NamedTuple):
    """The work memory that a function needs, with that of the functions that it calls."""

    reals: int
    ints: int


def laid_out(body: Sequence[str]) -> tuple[list[str], Frame]:
    """Two arrays overlap only if the last use of one is before the declaration of the other."""
    lines, sizes = _without_unread_numbers(body), {"reals": 0, "ints": 0}
    ends, alive = _last_uses(lines), list[tuple[str, int, int, int]]()
    for number, line in enumerate(lines):
        if not (found := _DECLARATION.fullmatch(line)):
            continue
        pool, length, place = "ints" if found[1] == "int" else "reals", int(found[3]), 0
        alive = sorted(array for array in alive if array[3] >= number)
        for other, start, stop, _ in alive:
            if other == pool and start < place + length:
                place = max(place, stop)
        alive.append((pool, place, place + length, ends[found[2]]))
        sizes[pool] = max(sizes[pool], place + length)
        lines[number] = f"{line[:-2]}, {pool} + {place});"
    return lines, Frame(**sizes)


def _without_unread_numbers(lines: Sequence[str]) -> list[str]:
    kept, read = list[str](), set[str]()
    for line in reversed(lines):
        if not (found := re.match(r" *const \w+ (v\d+) =", line)) or found[1] in read:
            kept.append(line)
            read.update(re.findall(r"v\d+", line))
    return kept[::-1]


def _last_uses(lines: Sequence[str]) -> dict[str, int]:
    """A use within a loop that began after the declaration lasts to the end of that loop."""
    ends, starts = dict[str, int](), dict[str, int]()
    blocks: list[tuple[int, set[str]]] = [(-1, set())]  # the first line, and the names in it
    for number, line in enumerate(lines):
        if line.endswith("{"):
            blocks.append((number, set()))
        for name in re.findall(r"v\d+", line):
            starts.setdefault(name, number)
            ends[name] = number
            blocks[-1][1].add(name)
        if line.strip() == "}":
            first, names = blocks.pop()
            outer = {name for name in names if starts[name] < first}
            blocks[-1][1].update(outer)
            if lines[first].lstrip().startswith("for"):
                ends.update(dict.fromkeys(outer, number))
    return ends
