"""A small synthetic street with known tracks, for the demo and the tests."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from numpy import ndarray as Array

from ..outputs.encoder import Encoder
from ..outputs.partial_files import write_whole

_FINE = 4  # bits of sub-pixel precision in drawing


@dataclass(frozen=True)
class Street:
    """Figures who walk across a still view, of `size` (height, width), for `seconds`."""

    size: tuple[int, int] = (360, 640)
    fps: float = 15.0
    seconds: float = 12.0
    people: int = 6
    seed: int = 0

    def frames(self) -> Iterator[tuple[Array, Array]]:
        """Each BGR frame, and (N, 5) identity and xyxy box of the people at least half in it."""
        random = np.random.default_rng(self.seed)
        height, width = self.size
        backdrop = self.backdrop(random)
        feet = np.sort(random.uniform(0.55, 0.95, self.people)) * height  # far to near, the order of painting
        speeds = random.uniform(0.45, 0.7, self.people) * np.where(np.arange(self.people) % 2, -1, 1)
        middles = random.permutation(np.linspace(0.12, 0.88, self.people)) * self.seconds  # when each passes mid-frame
        hues = (np.arange(self.people) * 67 + 5) % 180
        shirts = cv2.cvtColor(np.array([[[hue, 190, 130] for hue in hues]], np.uint8), cv2.COLOR_HSV2BGR)[0].tolist()
        for index in range(round(self.seconds * self.fps)):
            image = backdrop.copy()
            truth = []
            for n, foot in enumerate(feet):
                tall = 0.45 * foot
                walked = speeds[n] * (index / self.fps - middles[n])
                x = width / 2 + walked * tall
                draw_person(image, x, foot, tall, np.sin(8 * walked), shirts[n])
                if 0 <= x <= width:
                    truth.append([n + 1, x - 0.18 * tall, foot - tall, x + 0.18 * tall, foot])
            yield image, np.array(truth).reshape(-1, 5)

    def backdrop(self, random: np.random.Generator) -> Array:
        """The empty street, as a BGR image."""
        height, width = self.size
        image = np.full((height, width, 3), (165, 168, 170), np.float32)
        image[: height // 4] = (140, 160, 190)
        for left in range(width // 32, width, width // 8):
            image[height // 16 : height // 6, left : left + width // 16] = (170, 140, 110)
        grain = cv2.GaussianBlur(random.normal(0, 14, self.size).astype(np.float32), (0, 0), 1.2)
        return (image + grain[..., None]).clip(0, 255).astype(np.uint8)

    def save(self, folder: Path) -> None:
        """Write a MOTChallenge sequence: `video.mp4`, `gt/gt.txt` and `seqinfo.ini`."""
        save_sequence(folder, self.frames(), self.fps, self.size)


def save_sequence(folder: Path, frames: Iterable[tuple[Array, Array]], fps: float, size: tuple[int, int]) -> None:
    """Write BGR frames, each with its (N, 5) identities and xyxy boxes, as a MOTChallenge sequence."""
    encoder = Encoder(folder / "video.mp4", fps, 18)
    rows = []
    count = 0
    for count, (image, truth) in enumerate(frames, 1):
        encoder.write(image, (count - 1) / fps)
        rows += [f"{count},{n:.0f},{x:.2f},{y:.2f},{r - x:.2f},{b - y:.2f},1,-1,-1,-1\n" for n, x, y, r, b in truth]
    encoder.close(True)
    write_whole(folder / "gt" / "gt.txt", "".join(rows).encode())
    info = {"name": folder.name, "frameRate": f"{fps:g}", "seqLength": count, "imWidth": size[1], "imHeight": size[0]}
    write_whole(folder / "seqinfo.ini", "".join(["[Sequence]\n", *(f"{k}={v}\n" for k, v in info.items())]).encode())


def line_up(size: tuple[int, int], pose: int) -> tuple[Array, Array]:
    """Three figures side by side, to try a network on: a (3, H, W) RGB image and their (3, 4) boxes."""
    height, width = size
    image = Street(size).backdrop(np.random.default_rng(pose))
    boxes = []
    for n, shirt in enumerate([[40, 40, 150], [140, 80, 30], [40, 110, 40]]):
        tall = min(0.6 * width, (0.45 + 0.1 * ((n + pose) % 3)) * height)
        x, foot = (n + 0.5) * width / 3, 0.9 * height
        draw_person(image, x, foot, tall, (-1) ** (n + pose) * 0.7, shirt)
        boxes.append([x - 0.18 * tall, foot - tall, x + 0.18 * tall, foot])
    return np.ascontiguousarray(image[..., ::-1].transpose(2, 0, 1)), np.array(boxes)


def draw_person(image: Array, x: float, foot: float, tall: float, stride: float, shirt: list[int]) -> None:
    """Paint a figure on a BGR image in place. `stride` runs from -1 to 1, and the rest is in pixels."""

    def at(across: float, down: float) -> tuple[int, int]:
        return round((x + across * tall) * 2**_FINE), round((foot - tall + down * tall) * 2**_FINE)

    def limb(start: tuple[float, float], end: tuple[float, float], thickness: float, tint: tuple[int, ...]) -> None:
        cv2.line(image, at(*start), at(*end), tint, max(round(thickness * tall), 1), cv2.LINE_AA, _FINE)

    dark = tuple(value * 2 // 3 for value in shirt)
    for side in (-1, 1):
        limb((0.05 * side, 0.52), (side * (0.06 + 0.06 * stride), 0.96), 0.08, (60, 45, 40))
        limb((0.11 * side, 0.22), (side * (0.14 - 0.02 * stride), 0.5), 0.055, dark)
    trunk = [at(-0.04, 0.15), at(0.04, 0.15), at(0.125, 0.2), at(0.095, 0.54), at(-0.095, 0.54), at(-0.125, 0.2)]
    cv2.fillPoly(image, [np.array(trunk)], shirt, cv2.LINE_AA, _FINE)
    for across, down in ((-0.04, 0.26), (0.04, 0.34), (-0.03, 0.44)):  # a pattern for flow to hold on to
        limb((across - 0.01, down), (across + 0.01, down), 0.03, tuple(min(value + 50, 255) for value in shirt))
    limb((0, 0.05), (0, 0.07), 0.1, (35, 35, 45))
    limb((0, 0.09), (0, 0.12), 0.07, (95, 115, 150))
