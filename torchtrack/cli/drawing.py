"""`torchtrack draw`."""

import threading
from pathlib import Path
from typing import Annotated

import typer

from .console import Interrupts, each_warning_once, say
from .options import option

_SOURCES = "Videos, image folders, sequence folders, stream URLs or webcam numbers. Default: the config's cameras."


def draw(
    config: Annotated[Path, option(None, "The config to draw in. Saving makes it, if it is new.", "FILE.toml")],
    sources: Annotated[list[str] | None, typer.Argument(help=_SOURCES, metavar="SOURCE...", show_default=False)] = None,
    start: Annotated[str | None, option(None, "Where the clip starts, such as 90 or 1:30.", "TIME")] = None,
    end: Annotated[str | None, option(None, "Where it ends. Default: 30 s later.", "TIME")] = None,
    port: Annotated[int | None, option(None, "To listen on. Default: any that is free.", "N", min=1, max=65535)] = None,
    no_browser: Annotated[bool, option(None, "Only print the page's address.", None, "--no-browser")] = False,
) -> None:
    """Draw lines, zones and ground points on the picture, and see what they count."""
    from ..config.spellings import seconds
    from ..editor.editor import Editor
    from ..editor.server import serving

    with each_warning_once():
        editor = Editor(config, sources or [], seconds(start), seconds(end))
        with Interrupts() as stop, serving(editor, port or 0) as address:
            print(address, flush=True)
            say("Open that address to draw. Ctrl-C here stops the page.")
            if not no_browser:
                threading.Thread(target=_open_browser, args=[address], daemon=True).start()
            editor.run(stop)


def _open_browser(address: str) -> None:
    """Without a display, Python would start a text browser in this terminal."""
    import os
    import webbrowser

    from ..core.runtime.process import has_display

    if not ((has_display() or os.environ.get("BROWSER")) and webbrowser.open(address)):
        port = address.split("/")[2].partition(":")[2]
        say(f"There is no browser here. From another machine, first run: ssh -N -L {port}:127.0.0.1:{port} THIS_HOST")
