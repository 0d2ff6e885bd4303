"""A synthetic site with known tracks: cameras in a row along one street."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy import ndarray as Array

from ...geometry.calibration import Pinhole
from ...geometry.heads import STATURE
from ..outputs.partial_files import write_whole
from .street import Street, draw_person, save_sequence

SIZE = (270, 480)
_FOCAL, _SETBACK, _ELEVATION = 480.0, 8.0, 3.0  # pixels; metres. A view is about 8 m wide
_HALF_WIDTH = 1.5  # metres, of the street


@dataclass(frozen=True)
class Avenue:
    """People who walk along the x axis, past `cameras` that are `spacing` metres apart.

    Someone passes each camera every `headway` seconds.
    """

    cameras: int = 3
    spacing: float = 5.0
    fps: float = 10.0
    seconds: float = 20.0
    headway: float = 3.0
    seed: int = 0
    both_ways: bool = True

    def calibration(self, camera: int) -> dict[str, Any]:
        """A camera's, as the table that a file would hold."""
        pitch = np.arctan2(_ELEVATION - 1, _SETBACK)
        rotation = np.array([[1, 0, 0], [0, -np.sin(pitch), -np.cos(pitch)], [0, np.cos(pitch), -np.sin(pitch)]])
        return {
            "camera_matrix": [[_FOCAL, 0, SIZE[1] / 2], [0, _FOCAL, SIZE[0] / 2], [0, 0, 1]],
            "rvec": cv2.Rodrigues(rotation)[0].ravel().tolist(),
            "tvec": (-rotation @ [camera * self.spacing, -_SETBACK, _ELEVATION]).tolist(),
            "image_width": SIZE[1],
            "image_height": SIZE[0],
        }

    def places(self, time: float) -> Array:
        """(N, 2) metres: where everyone is, in or out of sight. Row n is identity n + 1."""
        crossing = (self.cameras - 1) * self.spacing + 10
        count = round((self.seconds + crossing) / self.headway)
        random = np.random.default_rng(self.seed)
        ways = np.where(np.arange(count) % 2 * self.both_ways, -1, 1)
        starts = np.arange(count) * self.headway - crossing + random.uniform(0, 1, count)
        walked = random.uniform(1.1, 1.3, count) * (time - starts) - crossing / 2
        lanes = (np.arange(count) * 0.618034 % 1 * 2 - 1) * _HALF_WIDTH
        return np.column_stack([crossing / 2 - 5 + ways * walked, lanes])

    def truth(self, camera: int) -> Iterator[Array]:
        """For each frame, (N, 5) identity and xyxy box of the people at least half in it, from far to near."""
        table = {key: np.array(value, float) for key, value in self.calibration(camera).items()}
        lens = Pinhole(table["camera_matrix"], np.zeros(4), cv2.Rodrigues(table["rvec"])[0], table["tvec"])
        for index in range(round(self.seconds * self.fps)):
            places = self.places(index / self.fps)
            near = np.flatnonzero(abs(places[:, 0] - camera * self.spacing) < _SETBACK)
            near = near[np.argsort(-places[near, 1])]
            (x, foot), (_, top) = (lens.from_ground(places[near], height).T for height in (0.0, STATURE))
            half = 0.18 * (foot - top)
            yield np.column_stack([near + 1, x - half, top, x + half, foot])[(x >= 0) & (x <= SIZE[1])]

    def frames(self, camera: int) -> Iterator[tuple[Array, Array]]:
        """Each BGR frame, with its `truth`."""
        backdrop = Street(SIZE).backdrop(np.random.default_rng([self.seed, camera]))
        for index, people in enumerate(self.truth(camera)):
            image = backdrop.copy()
            for identity, left, top, right, foot in people.tolist():
                tint = np.array([[[identity * 67 % 180, 190, (90, 130, 200)[int(identity) % 3]]]], np.uint8)
                shirt = cv2.cvtColor(tint, cv2.COLOR_HSV2BGR)[0, 0].tolist()
                draw_person(image, (left + right) / 2, foot, foot - top, np.sin(5 * index / self.fps + identity), shirt)
            yield image, people

    def save(self, folder: Path) -> list[Path]:
        """Write a sequence folder with a `calibration.json` for each camera, and return those."""
        views = [folder / f"camera{n + 1}" for n in range(self.cameras)]
        for camera, view in enumerate(views):
            save_sequence(view, self.frames(camera), self.fps, SIZE)
            write_whole(view / "calibration.json", json.dumps(self.calibration(camera)).encode())
        return views
