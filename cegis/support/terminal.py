"""The text that commands print."""

import io
import os
import sys
from contextlib import suppress
from typing import NoReturn

from cegis.errors import ResourceError
from cegis.result import Result
from cegis.support.files import legible
from cegis.support.types import Document


def printable(text: str) -> str:
    """Users' text cannot send commands to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in legible(text))


def escape_what_cannot_be_encoded() -> None:
    """A state called θ must not turn a verdict into a traceback where output is not UTF-8."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(text: str) -> None:
    """Prints a command's output. A reader that has left, as `head` does, changes no status."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        pass
    except OSError as error:
        raise ResourceError(
            f"standard output: cannot be written ({error.strerror}). Free some space."
        ) from None


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def facts(result: Result) -> dict[str, str]:
    """Those figures of a result that apply, in words."""
    slopes = result.lipschitz and "L_h {barrier:.4g}, L_f {closed_loop:.4g}".format(
        **result.lipschitz
    )
    second = result.second_prover
    entries = {
        "method": result.method,
        "barrier": result.barrier,
        "policy output": result.policy_output,
        "iterations": result.iterations,
        "time": f"{result.seconds:.1f} s",
        "set": result.share
        and f"{percent(result.share)} of the allowed states"
        + (f"; home, {percent(result.home_share)}" if result.home_share else ""),
        "backup": result.horizon and f"gets home within {result.horizon} steps",
        "volume": result.volume and f"{result.volume:.4g}",
        "samples": result.samples and f"{result.samples:,}",
        "lipschitz": slopes,
        "second prover": second
        and ("agrees" if second["agreed"] else f"DOES NOT AGREE: {second['verdict']}"),
        "confidence": result.confidence and f"{result.confidence:.9g}",
        "also invariant": result.invariant_level and f"h <= {result.invariant_level:.6g}",
    }
    return {name: str(value) for name, value in entries.items() if value}


def short_path(path: str) -> str:
    return min(path, os.path.relpath(path), key=len)


def exit_status(result: Result) -> int:
    return 0 if result.accepted else 1 if result.verdict == "refuted" else 3


def summary(result: Result) -> str:
    lines = facts(result)
    report = result.folder and os.path.join(result.folder, "report.html")
    for name, path in (("certificate", result.certificate), ("report", report)):
        if path and os.path.exists(path):
            lines[name] = short_path(path)
    rows = [f"  {name:<15}{value}" for name, value in lines.items()]
    rows += [f"  warning: {warning}" for warning in result.warnings or ()]
    return printable("\n".join([f"{result.verdict}: {result.reason}", *rows]))


def sweep_table(found: Document) -> str:
    forms = {
        "gamma_hat": ".3g",
        "samples": ",",
        "evaluations": ",",
        "failing": ",",
        "seconds": ".3f",
    }
    rows = [list(found["rows"][0])]
    for row in found["rows"]:
        rows.append(
            ["too large" if v is None else format(v, forms.get(k, "")) for k, v in row.items()]
        )
    lines = ["".join(f"{cell:>13}" for cell in row) for row in rows]
    slopes = "L_h {barrier:.5g}, L_f {closed_loop:.5g}".format(**found["lipschitz"])
    return "\n".join(
        [*lines, f"{slopes}. The CSV and pictures are in {printable(found['folder'])}"]
    )


def example_list(texts: dict[str, str]) -> str:
    """Each example opens with a comment that describes it."""
    return "\n".join(
        f"{name:<19}{text.splitlines()[0].lstrip('# ')}" for name, text in texts.items()
    )


def leave(status: int) -> NoReturn:
    """Exits at once: a worker thread may be seconds deep in a compilation that nobody needs."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)
