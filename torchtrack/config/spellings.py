"""The ways in which people write times, addresses and lists of classes."""

import datetime
import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from ..core.errors import InputError


def seconds(value: Any) -> Any:
    """A time given as seconds, or as `1:30` or `1:02:03.5`. Anything but text is left for its field to check."""
    if isinstance(value, datetime.time):  # TOML's own, unquoted
        value = value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if not isinstance(value, str):
        return value
    if not re.fullmatch(r"\d+(:[0-5]?\d){0,2}(\.\d+)?", value.strip()):
        raise InputError(f"a time is seconds, minutes:seconds or hours:minutes:seconds, not {value!r}")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(value.split(":"))))


def duration(value: Any) -> Any:
    """A length of time given as for `seconds`, or with units as in `90s`, `1h30m` or `1d`."""
    if not isinstance(value, str) or not re.search("[a-z]", text := value.lower().replace(" ", "")):
        return seconds(value)
    part = r"(\d+(?:\.\d+)?)(s|min|m|h|d)"
    if not re.fullmatch(f"({part})+", text):
        raise InputError(f"a length of time is seconds, or has units as in 90s, 15m, 1h or 1d, not {value!r}")
    units = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    return sum(float(number) * units[unit] for number, unit in re.findall(part, text))


def address(value: Any) -> tuple[str, int]:
    """A host and a port from `PORT` or `HOST:PORT`. Without a host it is loopback."""
    host, _, port = str(value).strip().rpartition(":")
    if not (port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        raise InputError(f"metrics is PORT or HOST:PORT, with a port from 1 to 65535, not {value!r}")
    return host.strip("[]") or "127.0.0.1", int(port)


def class_list(value: Any) -> tuple[str | int, ...]:
    """Class names in lower case and class numbers, from a list, a single one, or text with commas."""
    items = value.split(",") if isinstance(value, str) else list(value) if isinstance(value, Iterable) else [value]
    classes: list[str | int] = []
    for item in items:
        if not isinstance(item, str | Integral) or isinstance(item, bool) or str(item).startswith("-"):
            raise InputError(f"classes are names, or numbers from 0, not {item!r}")
        if text := str(item).strip().casefold():
            classes.append(int(text) if text.isdecimal() else text)
    if not classes:
        raise InputError("classes is empty; leave it out to track people")
    return tuple(classes)
