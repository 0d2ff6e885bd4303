"""Tells streams and webcams from files."""

import re
from collections.abc import Iterable
from pathlib import Path


def is_url(spec: object) -> bool:
    """Whether a source starts with a scheme, such as `rtsp://`."""
    return isinstance(spec, str) and re.match(r"[a-zA-Z][\w+.-]+://", spec) is not None


def is_webcam(spec: object) -> bool:
    """Whether a source is a webcam's number or device."""
    if isinstance(spec, str):
        return spec.startswith("/dev/video") or (spec.isascii() and spec.isdigit() and not Path(spec).exists())
    return isinstance(spec, int)


def is_in_memory(spec: object) -> bool:
    """Whether a source is frames themselves, and no place to read them from."""
    return isinstance(spec, Iterable) and not isinstance(spec, str | bytes)


def is_stream(spec: object) -> bool:
    """Whether a source is a URL or a webcam, and so no file."""
    return is_url(spec) or is_webcam(spec)
