"""The time and memory that the command takes to refuse a file past each limit.

python benchmarks/refusals.py [WORD]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import print_row

from cegis.support import limits

SECONDS, MEGABYTES = 2, 300
CERTIFICATE = Path(__file__).parents[1] / "tests/data/certificates/pendulum.json"


def problem(step="x", **more):
    sets = {"safe": "x < -0.5", "unsafe": "x > 0.5"}
    return json.dumps({"states": {"x": [-1, 1]}, "dynamics": {"next": {"x": step}}} | sets | more)


def certificate(**changes):
    return json.dumps(json.loads(CERTIFICATE.read_text()) | changes)


def ranges(count):
    return {f"s{i}": [0, 1] for i in range(count)}


def terms(term, rows, step="x"):
    """A definition of 900 terms for each row. All of them are read before the step."""
    sums = ("+".join(term.format(i=i, j=j) for j in range(900)) for i in rows)
    return problem(step, definitions={f"d{i}": row for i, row in enumerate(sums)})


def long_set(safe, unsafe):
    total = "+".join(f"d{i}" for i in range(5))
    document = json.loads(terms("1.{i}{j}*x", range(5)))
    return json.dumps(document | {"safe": safe.format(total), "unsafe": unsafe})


def barrier(*widths):
    shapes = zip((2, *widths), (*widths, 1), strict=True)
    layers = [{"weight": [[0.123456789] * a] * b, "bias": [0.1] * b} for a, b in shapes]
    return certificate(barrier={"activation": "tanh", "layers": layers})


def onnx_nodes(count):
    from onnx import helper

    nodes = [helper.make_node("Neg", ["x"], ["x"])] * count
    state = [helper.make_tensor_value_info("x", 1, [1, 2])]
    return helper.make_model(helper.make_graph(nodes, "g", state, state)).SerializeToString()


# Each takes the form that is dearest to refuse: as late as possible, or just under other limits.
PROBLEMS = {
    "size": lambda: "#" * 50_000_000,
    "nesting": lambda: "a: " + "[" * 900_000,
    "values": lambda: "a: [" + "1," * 400_000 + "]",
    "aliases": lambda: (
        "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(99))
    ),
    "expression's length": lambda: problem("x+" * 400_000 + "x"),
    "expression's nesting": lambda: problem("(" * 9000 + "x" + ")" * 9000),
    "tokens": lambda: terms("{i}.{j}*x", range(1, 45)),
    "tokens, in constants": lambda: terms("sin({i}.{j})**63", range(1, 45)),
    "digits": lambda: problem("9" * 19_000),
    "exponent": lambda: problem("9**9**9**9"),
    "exponent, read last": lambda: terms("1.{i}{j}*x", range(41), "x**99"),
    "exponent, after constants": lambda: terms("sin(1.{i}{j})**63", range(23), "x**99"),
    "a division by zero, after constants": lambda: terms("sin(1.{i}{j})**63", range(23), "1/0"),
    "long sets that overlap": lambda: long_set("{} < 1e9", "x > 0.5"),
    "magnitude": lambda: problem("(" * 50 + "9" + "**64)" * 50),
    "states": lambda: problem(states=ranges(6000)),
    "active sets": lambda: problem(inputs=ranges(16), input_constraints=["s0 <= s1"] * 64),
}
CERTIFICATES = {
    "size": lambda: " " * 50_000_000,
    "nesting": lambda: "[" * 390_000,
    "values": lambda: "[" + "[]," * 3_900_000 + "0]",
    "width": lambda: barrier(70_000),
    "layers": lambda: barrier(*[140] * 19),
    "definitions": lambda: certificate(
        problem=json.loads(problem(definitions={f"d{i}": "x" for i in range(390_000)}))
    ),
    "tokens": lambda: certificate(
        problem=json.loads(problem(definitions={f"d{i}": "x+" * 9000 + "x" for i in range(600)}))
    ),
}
NETWORKS = {
    "size": lambda: bytes(50_000_000),
    "nodes": lambda: onnx_nodes(limits.ONNX_BYTES // 14),
}
KINDS = {
    "p.yaml": (["run"], PROBLEMS),
    "c.json": (["check"], CERTIFICATES),
    "n.onnx": (["certify", "vanderpol"], NETWORKS),
}


def refusal(arguments, folder):
    """The exit status, the message, seconds and peak megabytes."""
    # By way of a small process, since a child's peak starts at its parent's.
    meter = (
        "import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:]);"
        "_, status, usage = os.wait4(child.pid, 0);"
        "print(os.waitstatus_to_exitcode(status), usage.ru_maxrss)"
    )
    command = [sys.executable, "-Sc", meter, sys.executable, "-m", "cegis", *arguments]
    started = time.monotonic()
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    status, kilobytes = map(int, run.stdout.split()[-2:])
    return status, run.stderr.strip(), time.monotonic() - started, kilobytes * 1024 / 1e6


def main(word=""):
    print_row("file", "limit", "seconds", "MB", "within the target", "message")
    misses = 0
    for name, (verb, cases) in KINDS.items():
        for limit in (limit for limit in cases if word in name + limit):
            with tempfile.TemporaryDirectory() as folder:
                content = cases[limit]()
                with open(os.path.join(folder, name), "wb") as file:
                    file.write(content.encode() if isinstance(content, str) else content)
                status, message, seconds, megabytes = refusal([*verb, name], folder)
            within = status == 2 and seconds < SECONDS and megabytes < MEGABYTES
            misses += not within
            print_row(name, limit, seconds, round(megabytes), within, message[7:130])
    return misses


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
