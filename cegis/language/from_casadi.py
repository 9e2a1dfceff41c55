"""A CasADi function as expressions, read from CasADi's own list of scalar instructions."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cegis.errors import InputError, quoted, suggestion
from cegis.language.foreign import by_label, fresh_prefix, imported, names_in, number
from cegis.language.wiring import used_definitions
from cegis.support import limits
from cegis.support.types import Document

if TYPE_CHECKING:
    from casadi import Function

_SAME = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt floor sign"
_NUMBERS = {name.upper(): name + "({0})" for name in _SAME.split()} | {
    "ADD": "{0} + {1}",
    "SUB": "{0} - {1}",
    "MUL": "{0} * {1}",
    "DIV": "{0} / {1}",
    "NEG": "-{0}",
    "POW": "{0} ** {1}",
    "CONSTPOW": "{0} ** {1}",
    "SQ": "{0} ** 2",
    "TWICE": "2 * {0}",
    "INV": "1 / {0}",
    "FABS": "abs({0})",
    "FMIN": "min({0}, {1})",
    "FMAX": "max({0}, {1})",
    "ATAN2": "atan2({0}, {1})",
    "HYPOT": "hypot({0}, {1})",
    "CEIL": "-floor(-{0})",
    "FMOD": "sign({0}) * (abs({0}) % abs({1}))",
    "LOG1P": "log(1 + {0})",
    "EXPM1": "exp({0}) - 1",
    "ASINH": "log({0} + sqrt({0} ** 2 + 1))",
    "ACOSH": "log({0} + sqrt({0} ** 2 - 1))",
    "ATANH": "log((1 + {0}) / (1 - {0})) / 2",
}
_COMPARISONS = {
    "LT": "({0} < {1})",
    "LE": "({0} <= {1})",
    "EQ": "({0} <= {1} <= {0})",
    "NE": "(not {0} <= {1} <= {0})",
}
_LOGIC = {"NOT": "(not {0})", "AND": "({0} and {1})", "OR": "({0} or {1})"}
_UNCHANGING = ("ASSIGN", "LIFT", "PRINTME")
_GROUPS = {"x": "states", "u": "inputs", "w": "disturbances"}


class _Entry(NamedTuple):
    text: str  # a name, or a number in brackets
    condition: str = ""  # if it is 1 where this holds, and else 0
    chosen: tuple[str, str] | None = None  # if it is the second where the first holds, and else 0
    fault: str = ""  # why it has no expression. That is an error only if a result depends on it

    @property
    def truth(self) -> str:
        return self.condition or f"(not 0 <= {self.text} <= 0)"


def equations(
    label: str,
    function: "Function",
    keys: Document,
    arguments: Mapping[str, object],
    output: str | None,
) -> tuple[Document, Document]:
    """The definitions that the function's result needs, and an equation for each state."""
    casadi = imported("casadi", "casadi")
    if not isinstance(function, casadi.Function):
        raise InputError(
            f"{label}: it is a {type(function).__name__}, and no casadi.Function. Wrap the "
            "expression, as in casadi.Function('f', [x, u], [rhs])."
        )
    if function.has_free():
        raise InputError(
            f"{label}: it has the free symbols {', '.join(map(quoted, function.get_free()))}. Make "
            "them an argument, and give their values under `arguments`."
        )
    given, order = _arguments(label, function, keys, arguments)
    result = _result(label, function, output, len(order))
    try:
        scalar = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1].rpartition(": ")[2][:200]
        raise InputError(
            f"{label}: CasADi cannot expand it into scalar operations ({cause}). Give the "
            "right-hand side itself, without integrators, solvers or callbacks."
        ) from None
    if scalar.n_instructions() > 2 * limits.PROBLEM_VALUES:
        raise InputError(
            f"{label}: it has over {2 * limits.PROBLEM_VALUES:,} instructions, the limit. Use a "
            "smaller model."
        )
    writer = _Writer(fresh_prefix(keys))
    entries = writer.results(scalar, given, result)
    for entry in entries:
        if entry.fault:
            raise InputError(
                f"{label}: it uses {entry.fault}, which cannot be bounded. Write it with "
                "arithmetic, elementary functions, fmin, fmax, if_else and pw_lin."
            )
    found = {name: entry.text for name, entry in zip(order, entries, strict=True)}
    written = {name: text for text, name in writer.names.items()}
    return used_definitions({"definitions": written}, list(found.values())), found


def _result(label: str, function: "Function", output: str | None, states: int) -> int:
    names = function.name_out()
    if output is None and len(names) != 1:
        raise InputError(
            f"{label}: it has the results {', '.join(map(quoted, names))}. Name one with `output`."
        )
    if output is not None and output not in names:
        raise InputError(f"{label}: it has no result {quoted(output)}. {suggestion(output, names)}")
    place = 0 if output is None else names.index(output)
    if sorted(shape := function.size_out(place)) != [1, states]:
        raise InputError(
            f"{label}: its result is {shape[0]} x {shape[1]}, and there are {states} states. "
            "Return a vector with one entry for each."
        )
    return place


def _arguments(
    label: str, function: "Function", keys: Document, given: Mapping[str, object]
) -> tuple[list[list[str]], list[str]]:
    """For each argument its entries' texts, column by column; and the states, in its order."""
    sizes = {name: function.numel_in(name) for name in function.name_in()}
    for name in given.keys() - sizes.keys():
        raise InputError(f"arguments: {quoted(name)} is no argument. {suggestion(name, sizes)}")
    texts = {name: _texts(name, value) for name, value in given.items()}
    groups = {letter: names for letter, key in _GROUPS.items() if (names := names_in(keys, key))}
    declared = set(names_in(keys, *_GROUPS.values(), "parameters", "live"))
    symbols = {
        name: _symbols(function, name) for name in sizes if sizes[name] and name not in given
    }
    labels = {name: own for name, (own, _) in symbols.items()}
    texts |= {name: own for name, own in labels.items() if own and set(own) <= declared}
    texts |= {
        name: [name]
        for name in labels.keys() - texts.keys()
        if sizes[name] == 1 and name in declared
    }
    taken = {text for entries in texts.values() for text in entries}
    letters = [letter for letter, names in groups.items() if not taken >= set(names)]
    stems = {name: stem for name, (_, stem) in symbols.items() if name not in texts}
    for name, letter in _lettered(label, stems, sizes, letters).items():
        texts[name] = by_label(labels[name], groups[letter], label)
    for name, entries in texts.items():
        if len(entries) != sizes[name]:
            raise InputError(
                f"{label}: its argument {quoted(name)} has {sizes[name]} entries, and is given "
                f"{len(entries)}. Check the ranges, or say what it is under `arguments`."
            )
    inferred = [text for name in labels for text in texts[name]]
    for text in (text for text in inferred if inferred.count(text) > 1):
        raise InputError(
            f"{label}: two of its arguments would get {quoted(text)}. Say what they are under "
            "`arguments`."
        )
    # The result follows the order in which the states go in.
    listed = [texts.get(name, []) for name in sizes]
    order = list(dict.fromkeys(t for entries in listed for t in entries if t in groups["x"]))
    whole = (entries for entries in listed if sorted(entries) == sorted(groups["x"]))
    return listed, next(whole, order if len(order) == len(groups["x"]) else groups["x"])


def _symbols(function: "Function", argument: str) -> tuple[list[str], str]:
    """The names of its entries, if each has its own; or else the name of the whole vector."""
    place = function.index_in(argument)
    if function.is_a("SXFunction"):
        names = list(map(str, function.sx_in(place).nonzeros()))
        if all(name == f"{names[0][:-2]}_{k}" for k, name in enumerate(names)):
            return [], names[0][:-2]
    else:
        names = [symbol.name() for symbol in function.mx_in(place).primitives()]
    own = names if len(names) == function.numel_in(argument) else []
    return own, names[0] if len(names) == 1 else ""


def _lettered(
    label: str, rest: Mapping[str, str], sizes: Mapping[str, int], groups: Iterable[str]
) -> dict[str, str]:
    """Which arguments are x, u and w: those of these names, or whose symbols in `rest` have them;
    and then the others in turn."""
    called = {
        name: name.strip("_") if name.strip("_") in _GROUPS else stem for name, stem in rest.items()
    }
    found = {name: letter for name, letter in called.items() if letter in groups}
    letters = [letter for letter in groups if letter not in found.values()]
    unnamed = [name for name in rest if name not in found and name.strip("_") not in ("p", "tvp")]
    found |= dict(zip(unnamed, letters, strict=False))
    for name in rest:
        if name not in found or name.strip("_") in _GROUPS.keys() - {found[name]}:
            raise InputError(
                f"{label}: nothing is given for its argument {quoted(name)}, of {sizes[name]} "
                f"entries. Give numbers or expressions, as in arguments={{{name!r}: [...]}}."
            )
    return found


def _texts(name: str, value: object) -> list[str]:
    value = value.full() if hasattr(value, "full") else value
    entries = np.array(value, object).ravel(order="F").tolist()
    return [
        entry if isinstance(entry, str) else number(entry, f"arguments: {name}")
        for entry in entries
    ]


class _Writer:
    def __init__(self, prefix: str) -> None:
        self.names: dict[str, str] = {}  # by expression
        self._prefix = prefix

    def _named(self, text: str) -> str:
        if text.isidentifier():
            return text
        return self.names.setdefault(text, f"{self._prefix}{len(self.names)}")

    def results(self, function: "Function", given: list[list[str]], result: int) -> list[_Entry]:
        casadi = imported("casadi", "casadi")
        operations = {getattr(casadi, n): n[3:] for n in dir(casadi) if n.startswith("OP_")}
        # Instructions number only the entries that are not known to be zero.
        taken = [function.sparsity_in(place).find() for place in range(len(given))]
        placed = function.sparsity_out(result).find()
        work, found = dict[int, _Entry](), [_Entry("0")] * function.numel_out(result)
        for k in range(function.n_instructions()):
            operation = operations.get(function.instruction_id(k), "an unknown operation")
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if operation == "OUTPUT":
                if writes[0] == result:
                    found[placed[writes[1]]] = work[reads[0]]
                continue
            if operation == "INPUT":
                entry = _Entry(self._named(given[reads[0]][taken[reads[0]][reads[1]]]))
            elif operation == "CONST":
                entry = _constant(function.instruction_constant(k))
            elif operation == "CALL":
                called = (
                    f"{quoted(f.name())} ({f.class_name()})" for f in function.find_functions()
                )
                entry = _Entry("", fault=f"a call of {' or '.join(called) or 'a function'}")
            else:
                entry = self._computed(operation, [work[place] for place in reads])
            work |= dict.fromkeys(writes, entry)
        return found

    def _computed(self, operation: str, operands: list[_Entry]) -> _Entry:
        if faulty := [entry for entry in operands if entry.fault]:
            return faulty[0]
        first, last, texts = operands[0], operands[-1], [entry.text for entry in operands]
        if operation in _UNCHANGING:
            return first
        if operation == "IF_ELSE_ZERO":
            text = f"{last.text} if {first.truth} else 0"
            return _Entry(self._named(text), chosen=(first.truth, last.text))
        if operation == "ADD" and first.chosen and last.chosen:
            # CasADi's if_else. As one choice, its bounds cover two values and not their sum.
            for (test, a), (other, b) in ((first.chosen, last.chosen), (last.chosen, first.chosen)):
                if other == _LOGIC["NOT"].format(test):
                    return _Entry(self._named(f"{a} if {test} else {b}"))
        if operation in _NUMBERS:
            return _Entry(self._named(_NUMBERS[operation].format(*texts)))
        if operation in _COMPARISONS:
            condition = _COMPARISONS[operation].format(*texts)
        elif operation in _LOGIC:
            condition = _LOGIC[operation].format(*(entry.truth for entry in operands))
        else:
            return _Entry("", fault=operation.lower())
        if len(condition) > limits.EXPRESSION_CHARACTERS:
            return _Entry("", fault="a condition over the limit on size")
        return _Entry(self._named(f"1 if {condition} else 0"), condition)


def _constant(value: float) -> _Entry:
    if not math.isfinite(value):
        return _Entry("", fault=f"the constant {value}")
    return _Entry(number(value, "a constant"))
