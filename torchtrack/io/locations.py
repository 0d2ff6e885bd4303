"""Tells streams and webcams from files, and keeps passwords out of anything that is shown or stored."""

import re
from pathlib import Path


def is_url(spec: object) -> bool:
    return isinstance(spec, str) and re.match(r"[a-zA-Z][\w+.-]+://", spec) is not None


def is_webcam(spec: object) -> bool:
    if isinstance(spec, str):
        return spec.startswith("/dev/video") or (spec.isascii() and spec.isdigit() and not Path(spec).exists())
    return isinstance(spec, int)


def is_stream(spec: object) -> bool:
    return is_url(spec) or is_webcam(spec)


def redact(text: object) -> str:
    """Remove the user, password and query from every URL in `text`. Some cameras put `password=` in the path."""
    text = re.sub(r"(://)(?:(?!://).)*@", r"\1", str(text))
    text = re.sub(r"(?<![^\s/'\"])[^\s/:@'\"]+:[^\s/@]+@", "", text)  # a URL that has lost its scheme or a slash
    text = re.sub(r"(://[^\s?#]*)[?#]\S*", r"\1", text)
    return re.sub(r"(?i)(pass(?:word|wd)?|pwd|token|key)=[^\s&/;]*", r"\1", text)
