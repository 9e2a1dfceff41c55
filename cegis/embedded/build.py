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
from cegis.runtime.export import memory_length
from cegis.support.environment import load_jax
from cegis.support.files import CERTIFICATE, write_atomically, write_json
from cegis.support.types import Document

_FLAGS = ["-std=c99", "-O2", "-fno-math-errno", "-shared", "-fPIC"]
# Python's arrays are doubles in every variant. Each function returns -1 if there is no memory.
_ROWS = """
#include <stdlib.h>

static void narrow(P_real *to, const double *from, int count) {
    for (int k = 0; k < count; k++) to[k] = (P_real)from[k];
}

/* For each state: with `what` 0 whether it is in the set, with 1 its barrier, with 2 its input. */
int states(int count, int what, const double *states, double *found) {
    P_work *work = malloc(sizeof *work);
    if (!work) return -1;
    for (; count--; states += P_STATES) {
        P_real x[P_STATES], values[P_INPUTS + 1];
        narrow(x, states, P_STATES);
        if (what == 0) values[0] = P_inside(work, x);
        if (what == 1) P_run_barrier(work->reals, work->ints, x, values);
#if P_INPUTS
        if (what == 2) P_run_control(work->reals, work->ints, x, values);
#endif
        for (int k = 0; k < (what == 2 ? P_INPUTS : 1); k++) *found++ = values[k];
    }
    free(work);
    return 0;
}

#if P_INPUTS
/* Returns the highest status. `memory` and `statuses` may be NULL. */
int steps(int count, const double *states, const double *wishes, P_real *memory, double *inputs,
          int *statuses) {
    P_work *work = malloc(sizeof *work);
    int highest = 0;
    if (!work) return -1;
    for (; count--; states += P_STATES, wishes += P_INPUTS) {
        P_real x[P_STATES], u[P_INPUTS];
        narrow(x, states, P_STATES);
        narrow(u, wishes, P_INPUTS);
        const int status = P_step(work, memory, x, u, u);
        for (int k = 0; k < P_INPUTS; k++) *inputs++ = u[k];
        if (memory) memory += P_MEMORY;
        if (statuses) *statuses++ = status;
        highest = P_imax(highest, status);
    }
    free(work);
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
        (Path(place) / "filter.c").write_text(interface.source() + _ROWS)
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


def _about(interface: Interface) -> Document:
    model = interface.certificate.problem.model
    return {
        "states": model.states.names,
        "inputs": model.inputs.names,
        "memory": memory_length(interface.certificate._set),
    }


if __name__ == "__main__":
    try:
        load_jax()
        build(Path(sys.argv[1]), sys.argv[2])
    except (InputError, ResourceError) as error:
        print(json.dumps(str(error)))
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
