"""The keys, kinds and formats that this checker knows. It refuses all others.

A key that it passed over might be a claim that it did not prove, or change the meaning of one.
"""

from collections.abc import Mapping
from typing import Any

Json = Any  # a parsed value, whose shape is tested where it is read
Document = Mapping[str, Json]

FORMATS = {"certificate": (1, 2, 3, 4), "certificate.problem": (1,)}
INTEGRATORS = (None, "euler", "rk4", "exact")

# The keys of each part. `?` marks one that may be left out. After `:` comes the part that the key
# holds, where `[part]` is a list of them, `named` maps the user's names to values, and `notes`
# are never read by a proof. Any other key holds numbers or text, perhaps in lists.
PARTS = {
    "certificate": "format? verdict? claim:claim problem:problem barrier:barrier "
    "controller?:controller backup?:backup proof?:notes policy_output? warnings?",
    "claim": "level alpha_bar",
    "backup": "horizon rounding gate?:gate network?:network rest?:rest",
    "rest": "free centre? reach? brake?:controller barrier?:barrier controller?:controller",
    "gate": "start slope planes?",
    "problem": "format? name? states:named periodic? inputs?:inputs disturbances?:named "
    "measurement_error?:named parameters?:named definitions?:named input_constraints? assume? "
    "dynamics:dynamics safe? unsafe? goal? live?:named obstacles?:obstacles settings?:notes",
    "dynamics": "next?:named derivative?:named dt? integrator?",
    "values": "values",
    "obstacles": "position radius? most harmless?",
    "layer": "weight bias",
}
# Parts that come in kinds. Without the key `kind`, a part is a network.
_NETWORK = "activation layers:[layer]"
KINDS = {
    "network": {"network": _NETWORK},
    "barrier": {
        "network": _NETWORK,
        "quadratic": "centre matrix offset?",
        "cone": "centre matrix reach",
        "planes": "normals offsets",
        "maximum": "parts:[barrier]",
        "sum": "parts:[barrier]",
        "formula": "definitions?:named h",
    },
    "controller": {
        "network": f"{_NETWORK} Q",
        "linear": "gain offset network?:network Q",
        "policy": "definitions?:named observation? network?:network head?:named action:named",
    },
}


def _unknown(place: str, what: str, value: object) -> ValueError:
    return ValueError(
        f"{place} has the unknown {what} {value!r}. "
        "Correct it, or use the version of cegis that wrote it"
    )


def require_known(value: Json, part: str = "certificate", place: str = "certificate") -> None:
    """Raises ValueError, naming the place, unless `value` is such a part and holds nothing else."""
    if part == "inputs":
        for given in value.values() if isinstance(value, Mapping) else [value]:
            require_known(given, "values" if isinstance(given, Mapping) else "", place)
    elif part in ("", "named"):
        if isinstance(value, Mapping) and value and not part:
            raise _unknown(place, "key", next(iter(value)))
        inner = value.values() if isinstance(value, Mapping) else value
        for entry in inner if isinstance(value, Mapping | list) else ():
            require_known(entry, "", place)
    elif part.startswith("["):
        if not isinstance(value, list) or not value:
            raise ValueError(f"{place} must be a list that is not empty")
        for index, entry in enumerate(value):
            require_known(entry, part[1:-1], f"{place}[{index}]")
    elif not isinstance(value, Mapping):
        raise ValueError(f"{place} must be a mapping of keys to values")
    elif part in KINDS:
        if (kind := str(value.get("kind", "network"))) not in KINDS[part]:
            raise _unknown(place, "kind", kind)
        _require_keys(value, f"kind? {KINDS[part][kind]}", place)
    elif part != "notes":
        _require_keys(value, PARTS[part], place)


def _require_keys(value: Document, keys: str, place: str) -> None:
    fields = [key.partition(":")[::2] for key in keys.split()]
    # The format comes first, since a newer one explains the unknown keys.
    if "format" in value and place in FORMATS:
        written = [text for number in FORMATS[place] for text in (f"{number}", f"{number}.0")]
        if str(value["format"]) not in written:
            raise _unknown(place, "format", value["format"])
    if unknown := sorted(set(value) - {key.rstrip("?") for key, _ in fields}, key=str):
        raise _unknown(place, "key", unknown[0])
    if value.get("integrator") not in INTEGRATORS:
        raise _unknown(place, "integrator", value["integrator"])
    for key, part in fields:
        if value.get(name := key.rstrip("?")) is not None:
            require_known(value[name], part, f"{place}.{name}")
        elif name == key:
            raise ValueError(f"{place} lacks the key {name!r}")
