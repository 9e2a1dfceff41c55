"""Compiles the exported C into a library that Python calls."""

import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from cegis.embedded.cache import ABOUT, BAD_INPUT, FAILED, LIBRARY
from cegis.embedded.files import prepared
from cegis.embedded.interface import Interface
from cegis.errors import InputError, ResourceError, quoted
from cegis.runtime import world as worlds
from cegis.runtime.export import memory_length
from cegis.runtime.tube_search import MOST_TUBES
from cegis.support.environment import load_jax
from cegis.support.files import CERTIFICATE, write_atomically, write_json
from cegis.support.types import Document
from cegis.system.model import Model

_FLAGS = ["-std=c99", "-O2", "-fno-math-errno", "-shared", "-fPIC"]
# Python's arrays are doubles in every variant. Each function returns -1 if there is no memory.
# A world is `World.vector`, and may end after its last obstacle. Worlds lie `stride` apart.
_ROWS = """
#include <stdlib.h>

typedef struct {
    P_work work;
    P_real x[P_STATES], u[P_INPUTS + 1], world[WORLD + 1], blank[P_MEMORY];
} Call;

static void narrow(P_real *to, const double *from, int count, int length) {
    for (int k = 0; k < length; k++) to[k] = k < count ? (P_real)from[k] : 0;
}

static void load(Call *call, const double *x, const double *world) {
    narrow(call->x, x, P_STATES, P_STATES);
    if (WORLD) narrow(call->world, world, LIVE + 1 + COLUMNS * (int)world[LIVE], WORLD);
}

/* For each state: with `what` 0 whether it is in the set, with 1 its barrier, with 2 its input. */
int states(int count, int what, const double *x, const double *worlds, int stride, double *found) {
    Call *call = malloc(sizeof *call);
    if (!call) return -1;
    P_real *reals = call->work.reals;
    for (int *ints = call->work.ints, inside; count--; x += P_STATES, worlds += stride) {
        if (what < 2) load(call, x, worlds);
        if (what == 0) P_run_contains(reals, ints, call->x, call->world, &inside);
        if (what == 0) call->u[0] = inside;
        if (what == 1) P_run_barrier(reals, ints, call->x, call->world, call->u);
#if P_INPUTS
        if (what == 2) narrow(call->x, x, P_STATES, P_STATES);
        if (what == 2) P_run_control(reals, ints, call->x, call->u);
#endif
        for (int k = 0; k < (what == 2 ? P_INPUTS : 1); k++) *found++ = call->u[k];
    }
    free(call);
    return 0;
}

#if P_INPUTS
/* Returns the highest status. `memories` and `statuses` may be NULL. */
int steps(int count, int tubes, const double *x, const double *wanted, const double *worlds,
          int stride, P_real *memories, double *inputs, int *statuses) {
    Call *call = malloc(sizeof *call);
    int highest = 0, status;
    if (!call) return -1;
    for (; count--; x += P_STATES, wanted += P_INPUTS, worlds += stride) {
        P_real *memory = memories ? memories : call->blank;
        load(call, x, worlds);
        narrow(call->u, wanted, P_INPUTS, P_INPUTS);
        narrow(call->blank, x, 0, P_MEMORY);
        P_run_step(call->work.reals, call->work.ints, call->x, call->u, memory, call->world, tubes,
                   memory, &status, call->u);
        for (int k = 0; k < P_INPUTS; k++) *inputs++ = call->u[k];
        if (memories) memories += P_MEMORY;
        if (statuses) *statuses++ = status;
        highest = P_imax(highest, status);
    }
    free(call);
    return highest;
}
#endif
"""


def build(folder: Path, variant: str) -> None:
    """From the certificate in the folder. The variant is `double`, `float32`, or `rounded`, which
    computes in doubles and returns inputs that float32 holds."""
    compiler = _compiler()
    output = np.dtype(np.float32) if variant == "rounded" else None
    interface, _ = prepared(folder / CERTIFICATE, variant == "float32", output)
    with tempfile.TemporaryDirectory() as place:
        (Path(place) / "filter.c").write_text(interface.source() + _sizes(interface.model) + _ROWS)
        command = [*compiler, *_FLAGS, "filter.c", "-o", LIBRARY, "-lm"]
        done = subprocess.run(command, cwd=place, capture_output=True, check=False)
        if done.returncode or not (Path(place) / LIBRARY).is_file():
            raise ResourceError(
                f"{shlex.join(compiler)} could not compile the filter. Set CC to gcc or clang.\n"
                + done.stderr.decode(errors="replace")[:2000]
            )
        library = (Path(place) / LIBRARY).read_bytes()
    write_atomically(folder / LIBRARY, library)
    write_json(folder / ABOUT, _about(interface) | {"digest": hashlib.sha256(library).hexdigest()})


def _compiler() -> list[str]:
    given = os.environ.get("CC", "").strip() or "cc"
    try:
        program, *flags = shlex.split(given)
    except ValueError:
        program, flags = given, []
    if not (found := shutil.which(program)):
        raise ResourceError(
            f"There is no C compiler {quoted(given)}. Install gcc or clang, name one in CC, or "
            "use the certificate's own filter."
        )
    return [os.path.abspath(found), *flags]


def _sizes(model: Model) -> str:
    columns = model.obstacles.columns if model.obstacles else 0
    length = worlds.length(model) * model.needs_world
    return f"enum {{ LIVE = {len(model.live)}, COLUMNS = {columns}, WORLD = {length} }};"


def _about(interface: Interface) -> Document:
    model = interface.certificate.problem.model
    return {
        "states": model.states.names,
        "inputs": model.inputs.names,
        "live": model.live.names,
        "obstacles": model.obstacles and [model.obstacles.most, model.obstacles.columns],
        "problem": interface.certificate.problem.document,
        "tubes": MOST_TUBES,
        "memory": memory_length(interface.certificate._set),
    }


if __name__ == "__main__":
    try:
        load_jax()
        build(Path(sys.argv[1]), sys.argv[2])
    except (InputError, ResourceError) as error:
        print(json.dumps(str(error)))
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
