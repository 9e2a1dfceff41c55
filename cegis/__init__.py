"""Control barrier functions for discrete-time systems, with a proof.

Names load on first use, so that importing cegis is cheap and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cegis.api import certify, check, export, plot, resume, run, sweep
    from cegis.certificate import Certificate
    from cegis.embedded.compiled import CompiledFilter
    from cegis.errors import InputError, ResourceError
    from cegis.language.problem import Problem, example_files
    from cegis.result import Result
    from cegis.runtime.status import FilterError, FilterStatus

__version__ = "0.5.0"

__all__ = [
    "Certificate",
    "CompiledFilter",
    "FilterError",
    "FilterStatus",
    "InputError",
    "Problem",
    "ResourceError",
    "Result",
    "certify",
    "check",
    "example_files",
    "export",
    "plot",
    "resume",
    "run",
    "sweep",
]

_HOMES = {
    "Certificate": "certificate",
    "CompiledFilter": "embedded.compiled",
    "FilterError": "runtime.status",
    "FilterStatus": "runtime.status",
    "InputError": "errors",
    "Problem": "language.problem",
    "ResourceError": "errors",
    "Result": "result",
    "example_files": "language.problem",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'cegis' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cegis.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
