"""Imports a module only when a certificate needs it, so that an auditor need not read the rest."""

from collections.abc import Callable
from importlib import import_module


def extension(target: str) -> Callable:
    """The function or class `module:name` of this package."""
    module, name = target.split(":")
    return getattr(import_module(f".{module}", __package__), name)


def deferred(target: str, *first: object) -> Callable:
    """Calls that extension, with these arguments first. It is imported only then."""
    return lambda *rest: extension(target)(*first, *rest)
