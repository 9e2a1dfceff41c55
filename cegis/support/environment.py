"""Keeps the settings of the environment, and of the caller's process, away from a verdict.

JAX's configuration is pinned around each use. XLA's flags are overridden in each compilation, known
to be harmless, or refused. `bounds/compiled.py` then tests what the device really computes.
"""

import functools
import gc
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType

from cegis.errors import ResourceError, quoted

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
# Each is a context manager of `jax`, with the value that our code is written for.
_JAX_SETTINGS = {
    "enable_x64": True,
    "default_matmul_precision": "highest",
    "default_device": None,  # the one that was tested
    "disable_jit": False,  # without jit, compiler options are ignored
    "debug_nans": False,  # NaN is how a bound says "unknown"
    "debug_infs": False,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "transfer_guard": "allow",
    "check_tracer_leaks": False,
    "enable_checks": False,
    "no_tracing": False,
    "no_execution": False,
}
# The bounds rely on NaN surviving min and max. On wider vectors, JAX 0.10.2 gets atan wrong.
STRICT_XLA: dict[str, bool | int] = {
    "xla_cpu_enable_fast_math": False,
    "xla_cpu_enable_fast_min_max": False,
    "xla_cpu_prefer_vector_width": 256,
    "xla_gpu_enable_fast_min_max": False,
}
# These change where or how quickly a result is computed, or refine a fast math that is off.
_HARMLESS_FLAG = re.compile(
    r"xla_(dump_|hlo_|cpu_fast_math_honor_|cpu_collective_|gpu_(cuda_data_dir|autotune|determin"
    r"|enable_command_buffer|enable_latency_hiding|enable_triton_gemm|triton_gemm_any|force_compil"
    r"|all_|nccl_|graph_|strict_conv)).*"
    r"|xla_force_host_platform_device_count|xla_cpu_(multi_thread_eigen|use_thunk_runtime|max_isa"
    r"|parallel_codegen_split_count|enable_concurrency_optimized_scheduler|ftz|use_fusion_emitters)"
    r"|int(ra|er)_op_parallelism_threads"
)


@contextmanager
def pinned() -> Iterator[None]:
    """JAX in float64 and with its defaults, in this thread, whatever the caller has set."""
    jax = load_jax()
    with ExitStack() as stack:
        for name, value in _JAX_SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


@contextmanager
def pinned_for_a_call() -> Iterator[None]:
    """The part of `pinned` that calling compiled code depends on; all of it would take too long."""
    jax = load_jax()
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


@contextmanager
def lenient() -> Iterator[None]:
    """For our code within the caller's trace, whose precision stays the caller's."""
    jax = load_jax()
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@functools.cache
def load_jax() -> ModuleType:
    """JAX with a device that works, or a `ResourceError` that names the setting at fault."""
    if os.environ.get("XLA_FLAGS") and "jax" not in sys.modules:
        _require_flags_that_parse()
    # Else JAX takes three quarters of a GPU that a worker may share. It is read once, on starting.
    is_ours = _PREALLOCATE not in os.environ
    os.environ.setdefault(_PREALLOCATE, "false")
    try:
        import jax

        jax.devices()
    except (RuntimeError, ValueError, AssertionError) as error:
        given = [f"{k}={quoted(v)}" for k, v in sorted(os.environ.items()) if k.startswith("JAX_")]
        suspects = [text for text in given if "_CACHE_" not in text]
        cause = str(error).partition("\n")[0][:300] or "it finds no such device"
        raise ResourceError(
            f"JAX cannot start ({cause}). Check {', '.join(suspects) or 'its installation'}; "
            "JAX_PLATFORMS=cpu needs no other device."
        ) from None
    finally:
        if is_ours:
            del os.environ[_PREALLOCATE]
    return jax


def _require_flags_that_parse() -> None:
    """On a flag that it cannot read, XLA ends its process with the status that says `refuted`."""
    start = "import jax; jax.config.update('jax_platforms', 'cpu'); jax.devices()"
    trial = subprocess.run([sys.executable, "-P", "-c", start], capture_output=True, check=False)
    if trial.returncode and b"Traceback" not in trial.stderr:
        raise ResourceError("XLA cannot read XLA_FLAGS. Correct the variable, or unset it.")


def xla_flags() -> dict[str, str]:
    words = os.environ.get("XLA_FLAGS", "").split()
    return {name: value for name, _, value in (w.lstrip("-").partition("=") for w in words)}


def require_known_xla_flags(backend: str) -> None:
    for name in xla_flags():
        elsewhere = name.startswith(("xla_gpu_", "xla_tpu_")) and backend == "cpu"
        if not (elsewhere or name in STRICT_XLA or _HARMLESS_FLAG.fullmatch(name)):
            raise ResourceError(
                f"XLA_FLAGS holds {quoted(name)}, which may change the arithmetic that a proof "
                "rests on. Remove it."
            )


def require_no_fast_math() -> None:
    """For code that the caller compiles, where no flag can be overridden."""
    for name, value in xla_flags().items():
        lax = name in STRICT_XLA and (value or "true").lower() != str(STRICT_XLA[name]).lower()
        if lax or os.path.isfile(name):  # XLA reads further flags from a file
            raise ResourceError(
                f"XLA_FLAGS sets {name}, with which the filter's check cannot be trusted on JAX "
                "arrays. Remove it, or pass NumPy arrays."
            )


def require_standard_floats() -> None:
    """A library can change how this thread rounds, or have it read tiny numbers as zero."""
    one, nudge, least = float("1"), float.fromhex("0x1p-60"), sys.float_info.min
    if one + nudge != one or one - nudge != one or (least / 4) * 4 != least:
        raise ResourceError(
            "This process does not round to nearest, or flushes subnormal numbers to zero. Undo "
            "that (in PyTorch, set_flush_denormal), or use the command `cegis`."
        )


def collect_seldom() -> None:
    """For a process of our own. Importing and tracing make many objects and little garbage, and
    with Python's default they spend a fifth of their time looking for it."""
    gc.set_threshold(100_000, 10, 10)


def for_our_child() -> dict[str, str]:
    """The environment in which a child started with `python -P` imports what this process does."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
