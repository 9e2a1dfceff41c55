"""How a process of the command line sets itself up, and what its exit status says of an error."""

import os
import signal
import warnings

from cegis.errors import InputError, ResourceError
from cegis.support import terminal
from cegis.support.environment import collect_seldom
from cegis.support.files import cache_folder

OUR_FAULT = 70  # Python's own status 1 would say "refuted"


def prepare() -> None:
    collect_seldom()
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache_folder()))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # An entry that a crash cut short, or a full disk, only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    terminal.escape_what_cannot_be_encoded()
    # Our matrices are small, and the workers already fill the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for number in stopping_signals():
        signal.signal(number, signal.default_int_handler)


def stopping_signals() -> list[int]:
    hangs_up = hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if hangs_up else [])]  # not in nohup


def status_of(error: Exception) -> int:
    if isinstance(error, InputError):
        return 2
    return 4 if isinstance(error, ResourceError) else OUR_FAULT
