"""The one exception that bad input raises, and helpers to word it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

from .redaction import redact


class InputError(ValueError):
    """A file, option or argument cannot be used. The message names the cause."""

    def __init__(self, message: str) -> None:
        super().__init__(redact(message) if "@" in message or "://" in message else message)  # it may quote a URL


def unknown(what: str, name: object, known: Iterable[str], otherwise: str | None = None) -> InputError:
    """Word an unknown name, suggesting the nearest known one. If none is near, it lists all or says `otherwise`."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, 1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else otherwise or f"choose from {', '.join(known)}"
    return InputError(f"unknown {what} {name!r}; {hint}")


def first_line(error: BaseException) -> str:
    """The start of another library's error, to quote in one of ours."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def optional(module: str, purpose: str, install: str | None = None) -> ModuleType:
    """Import a package that torchtrack does not install by default. `install` names it with those that it goes with."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs the {module} package: pip install {install or module}") from error
