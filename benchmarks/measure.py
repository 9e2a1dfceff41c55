"""Runs the command line as a whole process, and measures it from outside."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil


def measured(*arguments, cold=True):
    """The command's JSON, with `wall` seconds and peak megabytes, its own and its tree's."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as output:
        environment = os.environ | ({"JAX_COMPILATION_CACHE_DIR": cache} if cold else {})
        command = [sys.executable, "-m", "cegis", *map(str, arguments), "--json"]
        started, own, tree = time.monotonic(), 0, 0
        process = psutil.Popen(command, env=environment, stdout=output, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                resident = [p.memory_info().rss for p in (process, *process.children(True))]
                own, tree = max(own, resident[0]), max(tree, sum(resident))
            time.sleep(0.1)
        output.seek(0)
        result = json.load(output)
    if "error" in result:
        sys.exit(result["error"])
    return result | {"wall": time.monotonic() - started, "own_mb": own / 1e6, "tree_mb": tree / 1e6}


def records(result):
    folder = os.path.join(result["folder"], "iterations")
    for name in sorted(os.listdir(folder)) if os.path.isdir(folder) else []:
        if name.endswith(".json") and not name.startswith("."):  # else it is being written
            with open(os.path.join(folder, name)) as file:
                yield json.load(file)


def best_of(repeats, function):
    """The least time of several calls after one to warm up, and the last value."""
    value, times = function(), []
    for _ in range(repeats):
        started = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - started)
    return min(times), value


def print_row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )
