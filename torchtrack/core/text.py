"""The one place where bytes become text or XML."""

import codecs
import io
import os
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from .errors import InputError
from .limits import SETTINGS, XML_DEPTH

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path, names_matter: bool = True, most: int | None = SETTINGS) -> str:
    """A file's text, as `decoded` gives it."""
    return decoded(read_bytes(path, most), path, names_matter)


def read_bytes(path: Path, most: int | None = SETTINGS) -> bytes:
    """A file of over `most` bytes is refused unread."""
    try:
        with path.open("rb") as file:
            data = file.read(-1 if most is None else most + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if most is not None and len(data) > most:
        raise InputError(f"{path} is too large: the limit for a file of its kind is {most // 10**6} MB")
    return data


def encoding_of(data: bytes) -> str:
    """The one that a byte-order mark names. Without a mark it is UTF-8, or UTF-16 if every other byte is zero."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(data) > 3 and data[0:4].count(0) == 2:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def decoded(data: bytes, path: Path, names_matter: bool = True) -> str:
    """Decode the bytes of `path`, and normalise line ends.

    A legacy code page cannot be told from another. It is refused if `names_matter`; a file of numbers
    means the same in any of them.
    """
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "strict" if names_matter else "replace")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not valid {encoding.upper()}; save the file as UTF-8") from error
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")


def as_file_name(text: str) -> str:
    """Text that can be in a path under any locale. Where that lacks a character, the name is stored in UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode(errors="surrogateescape"))
    return text


def from_file_name(name: str) -> str:
    """The reverse of `as_file_name`. Bytes that are not UTF-8 are replaced."""
    return name.encode(errors="surrogateescape").decode(errors="replace")


def printable(text: str) -> str:
    """Without control characters, but for tabs. A file's name may hold a terminal's escape codes."""
    return re.sub(r"[\x00-\x08\x0a-\x1f\x7f-\x9f]", "?", text)


def parse_xml(text: str, path: Path) -> Element:
    """Parse without entities and to a bounded depth, dropping namespaces."""
    from defusedxml import DefusedXmlException, ElementTree

    depth = 0
    events = ElementTree.iterparse(io.StringIO(re.sub(r"^\s*(<\?xml[^>]*>)?", "", text)), ("start", "end"))
    try:
        for event, element in events:
            depth += 1 if event == "start" else -1
            element.tag = element.tag.rpartition("}")[2]
            if depth > XML_DEPTH:
                raise InputError(f"{path} nests deeper than the limit of {XML_DEPTH} elements")
    except ParseError as error:
        raise InputError(f"{path} is not valid XML: {error}") from error
    except DefusedXmlException as error:
        raise InputError(f"{path} declares XML entities, which are not allowed") from error
    return events.root
