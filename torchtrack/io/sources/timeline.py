"""Numbers a file's frames and gives them times, whatever its timestamps do."""

_SUSPECT = 2.0  # seconds; a longer step is believed only if the next timestamp follows on from it
_LEAST_STEP = 1e-4
_MILLISECOND = 0.0011  # containers round to this


class Timeline:
    """Times start at 0 and only rise. A pause keeps its length, and a step back counts as one frame."""

    def __init__(self, fps: float) -> None:
        self._fps = fps
        self._origin: float | None = None  # the timestamp of time 0
        self.index = -1
        self.time = -1 / fps

    def advance(self, stamp: float | None, following: float | None, damaged: bool = False) -> None:
        """Move on to the frame with timestamp `stamp`, whose successor's is `following`. Either may be unknown.

        In a `damaged` file frames are missing, so numbers go by the time.
        """
        last = self.time
        self.index += 1
        self.time += 1 / self._fps
        if stamp is not None:
            step = -1.0 if self._origin is None else stamp - self._origin - last
            if step <= _LEAST_STEP:
                self._origin = stamp - self.time
            elif step < _SUSPECT or following is None or following > stamp:
                self.time = stamp - (self._origin or 0.0)
        nearest = round(self.time * self._fps)
        if abs(self.time - nearest / self._fps) < _MILLISECOND and nearest / self._fps > last:
            self.time = nearest / self._fps
            if damaged:
                self.index = max(self.index, nearest)
