"""Tells streams and webcams from files."""

import os
import re
from collections.abc import Iterable


def is_url(spec: object) -> bool:
    """Whether a source starts with a scheme, such as `rtsp://`."""
    return isinstance(spec, str) and re.match(r"[a-zA-Z][\w+.-]+://", spec) is not None


def is_webcam(spec: object) -> bool:
    """Whether a source is a webcam: its number, its device, a link to that, or `webcam:` and its name."""
    if isinstance(spec, str) and (spec.startswith("webcam:") or (spec.isascii() and spec.isdigit())):
        return not os.path.exists(spec)
    if isinstance(spec, str | os.PathLike):
        path = os.fspath(spec)
        return (os.path.realpath(path) if os.path.islink(path) else path).startswith(("/dev/video", "/dev/v4l/"))
    return isinstance(spec, int)


def is_in_memory(spec: object) -> bool:
    """Whether a source is frames themselves, and no place to read them from."""
    return isinstance(spec, Iterable) and not isinstance(spec, str | bytes)


def is_stream(spec: object) -> bool:
    """Whether a source is a URL or a webcam, and so no file."""
    return is_url(spec) or is_webcam(spec)


def same_source(first: object, second: object) -> bool:
    """Whether two names lead to one stream, or to one file or folder."""
    if is_stream(first) or is_stream(second):
        return str(first) == str(second)
    return os.path.realpath(str(first)) == os.path.realpath(str(second))
