"""What the page is told of the clips: their progress, stills and people, and what a drawing makes of them."""

import contextlib
import time
from typing import Any

from ..core.errors import InputError
from .counts import counts, visible
from .editor import Editor
from .ground import Places, calibrated, distance, places, survey
from .shapes import Drawing, Shape, of_kind
from .tracking import Take


class Previews:
    """Answers of plain values, from what an editor has tracked so far. Pixels and sizes are x first."""

    def __init__(self, editor: Editor) -> None:
        self._editor = editor

    def _take(self, camera: str) -> Take:
        if not (take := self._editor.takes.get(camera)):
            raise InputError(f"there is no camera {camera!r} any more; reload the page")
        return take

    def status(self, camera: str) -> dict[str, Any]:
        """How far each clip has got. `camera` is on show, and its clip is hurried."""
        if camera in self._editor.takes:
            self._editor.takes[camera].clip.wanted = time.monotonic()
        return {
            name: {
                "size": take.clip.size and take.clip.size[::-1],
                "pixel_aspect": float(take.clip.pixel_aspect),
                "stills": list(take.clip.times),
                "state": take.state,
                "progress": take.progress,
                "error": take.error,
                "tracks": take.tracks.serial,
            }
            for name, take in self._editor.takes.items()
        }

    def still(self, camera: str, at: float) -> bytes:
        """The still of this time, as JPEG."""
        clip = self._take(camera).clip
        if at not in clip.times:
            raise InputError(f"{camera} has no still at {at:g} s")
        return clip.still(clip.times.index(at))

    def people(self, camera: str) -> dict[str, Any]:
        """At the time of each still: everyone's identity and xyxy box."""
        take = self._take(camera)
        moments: list[dict[str, Any]] = []
        for result in take.tracks.results:
            if take.clip.is_due(result.time, moments[-1]["time"] if moments else None):
                boxes = result.boxes.double().numpy().round(1).tolist()
                moments.append({"time": result.time, "ids": result.ids.tolist(), "boxes": boxes})
        return {"moments": moments}

    def counts(self, camera: str, shapes: list[Shape]) -> list[dict[str, Any]]:
        """What each of a camera's shapes counts on its clip so far."""
        take = self._take(camera)
        return counts(take.tracks, shapes, take.clip.size) if take.clip.size else [{} for _ in shapes]

    def ground(self, camera: str, drawing: Drawing) -> dict[str, Any]:
        """A camera's `survey`; and `views`: each calibrated camera's people in metres, on this one's clock."""
        take, document = self._take(camera), self._editor.document
        placed = {name: own for name in self._editor.takes if (own := self._places(name, drawing.get(name, [])))}
        origin = next((first.utc - first.time for first in take.tracks.results[:1] if first.utc), 0.0)
        origin += document.cameras[camera].config.offset
        views = []
        for name, own in placed.items():
            moments = [
                {"time": moment - origin, "ids": ids.tolist(), "metres": metres.round(2).tolist()}
                for moment, ids, metres in zip(own.times.tolist(), own.ids, own.metres, strict=True)
            ]
            apart = distance(placed[camera], own) if camera in placed and name != camera else None
            views.append({"camera": name, "moments": moments, "distance": apart})
        points, size = of_kind(drawing.get(camera, []), "ground"), take.clip.size
        return {"views": views, **(survey(points, document.given(camera), size) if size else {})}

    def _places(self, camera: str, shapes: list[Shape]) -> Places | None:
        take, document = self._take(camera), self._editor.document
        with contextlib.suppress(InputError):  # its own survey says what is wrong
            size, points = take.clip.size, tuple(of_kind(shapes, "ground"))
            if size and (calibration := calibrated(points, document.given(camera), size)):
                tracks = visible(take.tracks, tuple(of_kind(shapes, "ignore")), size)
                return places(tracks, calibration, size, document.cameras[camera].config.offset, take.heads)
        return None
