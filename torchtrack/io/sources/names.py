"""Names of cameras, and how any name goes safely into a path or a spreadsheet."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ...core.redaction import redact
from ...core.text import as_file_name, from_file_name
from .locations import is_in_memory, is_stream, is_url, is_webcam


def source_name(spec: object) -> str:
    """A camera's default name: its file's stem, its folder, or its URL without secrets."""
    if is_in_memory(spec):
        return "frames"
    if is_webcam(spec):
        return "webcam-" + re.sub(r"^(/dev/video|webcam:|.*/)", "", str(spec))
    if is_url(spec):
        return re.sub(r"[^\w.]+", "-", redact(spec).partition("://")[2]).strip("-")
    path = Path(str(spec)).absolute()
    return from_file_name(path.resolve().name if path.is_dir() else path.stem)


def source_names(specs: Sequence[object]) -> list[str]:
    """Distinct names: files that share one take their folder's too, and what still clashes is numbered."""
    names = [source_name(spec) for spec in specs]
    clashes = Counter(name.casefold() for name in names)
    for n, spec in enumerate(specs):
        if clashes[names[n].casefold()] > 1 and not (is_stream(spec) or is_in_memory(spec)):
            names[n] = f"{from_file_name(Path(str(spec)).absolute().parent.name)}-{names[n]}"
    taken: set[str] = set()
    for n, name in enumerate(names):
        number = 1
        while names[n].casefold() in taken:
            number += 1
            names[n] = f"{name}-{number}"
        taken.add(names[n].casefold())
    return names


def file_name(name: str) -> str:
    """One path component, legal on any system."""
    safe = re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", name).strip(". ")
    safe = safe.encode(errors="replace")[:200].decode(errors="ignore")
    return f"_{safe}" if re.fullmatch(r"(?i)|con|prn|aux|nul|com\d|lpt\d", safe) else as_file_name(safe)


def cell(name: str) -> str:
    """Text that a spreadsheet will not take for a formula, a number, a date or a truth value."""
    month = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    converted = name and (not name[0].isalpha() or re.fullmatch(rf"(?i)true|false|({month})[a-z]*[ -]?\d+", name))
    return f"'{name}" if converted else name
