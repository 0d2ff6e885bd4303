"""Keeps passwords out of anything that is shown or stored."""

import re


def redact(text: object) -> str:
    """Remove the user, password and query from every URL in `text`. Some cameras put `password=` in the path."""
    text = re.sub(r"(://)(?:(?!://).)*@", r"\1", str(text))
    text = re.sub(r"(?<![^\s/'\"])[^\s/:@'\"]+:[^\s/@]+@", "", text)  # a URL that has lost its scheme or a slash
    text = re.sub(r"(://[^\s?#]*)[?#]\S*", r"\1", text)
    return re.sub(r"(?i)(pass(?:word|wd)?|pwd|token|key)=[^\s&/;]*", r"\1", text)
