"""A window that shows frames, in a process of its own.

PyAV and OpenCV each bring their own copy of X11's libraries, and a window hangs in a process that has both.
This file is also that process's script, so it imports nothing from torchtrack until it is needed.
"""

import contextlib
import struct
import subprocess
import sys

import numpy as np
from numpy import ndarray as Array

_HEADER = struct.Struct("=II")  # height and width


class Viewer:
    """Opens a window with this `title` at its first frame."""

    def __init__(self, title: str) -> None:
        command = [sys.executable, "-P", __file__, title]  # -P: this folder's modules must not shadow any other
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True)
        self._open = True

    def show(self, image: Array) -> bool:
        """Show an (H, W, 3) BGR frame. Returns False once the user has pressed q or Escape, or closed the window."""
        from ...core.errors import InputError

        assert self._process.stdin
        if self._open:
            try:
                self._process.stdin.write(_HEADER.pack(*image.shape[:2]) + image.tobytes())
                self._process.stdin.flush()
            except OSError:
                if cause := self.close():
                    raise InputError(f"--show cannot open a window ({cause}); use --video") from None
        return self._open

    def close(self) -> str:
        """Close the window, and return the last words of a process that failed."""
        if not self._open:
            return ""
        self._open = False
        try:
            said = self._process.communicate(timeout=10)[1].decode(errors="replace").strip()
        except subprocess.TimeoutExpired:
            self._process.kill()
            return ""
        return (said.splitlines() or ["no reason given"])[-1][:200] if self._process.returncode else ""


def _serve(title: str) -> None:
    import cv2

    while header := sys.stdin.buffer.read(_HEADER.size):
        height, width = _HEADER.unpack(header)
        cv2.imshow(title, np.frombuffer(sys.stdin.buffer.read(3 * height * width), np.uint8).reshape(height, width, 3))
        if cv2.waitKey(1) in (27, ord("q")):
            return
        with contextlib.suppress(cv2.error):  # not every back end knows
            if cv2.getWindowProperty(title, cv2.WND_PROP_VISIBLE) == 0:
                return


if __name__ == "__main__":
    _serve(sys.argv[1])
