"""Camera models. World coordinates are metres, and the ground is the plane z = 0."""

from abc import ABC, abstractmethod

import numpy as np
from numpy import ndarray as Array

from .boxes import crowns, feet


class CalibrationError(ValueError):
    """The numbers describe no camera."""


class Calibration(ABC):
    """Maps pixels to the ground and back."""

    @abstractmethod
    def to_ground(self, pixels: Array) -> Array:
        """(N, 2) pixels to (N, 2) metres; NaN above the horizon."""

    @abstractmethod
    def from_ground(self, points: Array) -> Array:
        """(N, 2) metres to (N, 2) pixels."""


class GroundPoints(Calibration):
    """A homography through four or more points. It knows nothing of heights."""

    def __init__(self, pixels: Array, metres: Array) -> None:
        import cv2

        if len(pixels) < 4:
            raise CalibrationError(f"a calibration needs at least four ground points, not {len(pixels)}")
        matrix = cv2.findHomography(pixels, metres)[0]
        if matrix is None or not (_spread_out(pixels) and _spread_out(metres)):
            raise CalibrationError("the ground points are degenerate: four of them must have no three in a line")
        depth = np.c_[pixels, np.ones(len(pixels))] @ matrix[2]
        if (depth > 0).any() and (depth < 0).any():
            raise CalibrationError(
                "the ground points straddle the horizon; check that both lists are in the same order"
            )
        self._matrix = matrix * np.sign(depth[0])

    def to_ground(self, pixels: Array) -> Array:
        return _perspective(np.c_[pixels, np.ones(len(pixels))] @ self._matrix.T)

    def from_ground(self, points: Array) -> Array:
        return _perspective(np.c_[points, np.ones(len(points))] @ np.linalg.inv(self._matrix).T)


def _spread_out(points: Array) -> bool:
    """Whether the only homography that fixes these points is the identity."""
    x, y = ((points - points.mean(0)) / max(points.std(0).max(), 1e-12)).T
    one, zero = np.ones_like(x), np.zeros_like(x)
    rows = np.r_[np.c_[x, y, one, zero, zero, zero, -x * x, -x * y], np.c_[zero, zero, zero, x, y, one, -x * y, -y * y]]
    return bool(np.linalg.matrix_rank(rows, 1e-4) == 8)


def _perspective(points: Array) -> Array:
    return points[:, :2] / np.where(points[:, 2:] > 0, points[:, 2:], np.nan)


class Pinhole(Calibration):
    """A full camera: OpenCV's intrinsic matrix and lens model, and the world-to-camera transform."""

    def __init__(self, matrix: Array, distortion: Array, rotation: Array, translation: Array) -> None:
        self._matrix = matrix
        self._distortion = distortion
        self._rotation = rotation
        self._translation = translation
        self._centre = -rotation.T @ translation
        if not (np.isfinite(self._centre).all() and abs(self._centre[2]) > 1e-6 and abs(np.linalg.det(matrix)) > 0):
            raise CalibrationError("the calibration has no focal length, or puts the camera on the ground")
        self._up = np.sign(self._centre[2])  # z may point either way

    def _undistort(self, pixels: Array) -> Array:
        import cv2

        return cv2.undistortPoints(pixels[:, None].astype(float), self._matrix, self._distortion)[:, 0]

    def _distort(self, points: Array) -> Array:
        import cv2

        rays = np.c_[points, np.ones(len(points))]
        return cv2.projectPoints(rays, np.zeros(3), np.zeros(3), self._matrix, self._distortion)[0][:, 0]

    def _rays(self, pixels: Array) -> Array:
        return np.c_[self._undistort(pixels) if len(pixels) else pixels, np.ones(len(pixels))] @ self._rotation

    def to_ground(self, pixels: Array, height: float = 0.0) -> Array:
        """Where each pixel's ray passes `height` metres above the ground."""
        rays = self._rays(pixels)
        distance = (height * self._up - self._centre[2]) / np.where(rays[:, 2] == 0, np.nan, rays[:, 2])
        return self._centre[:2] + rays[:, :2] * np.where(distance > 0, distance, np.nan)[:, None]

    def from_ground(self, points: Array, height: float | Array = 0.0) -> Array:
        """(N, 2) pixels of the places `height` metres above (N, 2) points on the ground."""
        world = np.c_[points, np.broadcast_to(height * self._up, len(points))]
        return self._distort(_perspective(world @ self._rotation.T + self._translation)) if len(points) else points

    def statures(self, boxes: Array) -> Array:
        """How tall, in metres, someone standing in each box would be."""
        rays = self._rays(crowns(boxes))
        away = self.to_ground(feet(boxes)) - self._centre[:2]
        distance = (away * rays[:, :2]).sum(1) / (rays[:, :2] ** 2).sum(1)
        return (self._centre[2] + distance * rays[:, 2]) * self._up


class Tsai(Pinhole):
    """Tsai's model, whose radial term maps distorted sensor coordinates to undistorted ones."""

    def __init__(
        self, focal: float, kappa: float, centre: Array, pitch: Array, rotation: Array, translation: Array
    ) -> None:
        super().__init__(np.diag([focal, focal, 1]), np.zeros(4), rotation, translation)
        self._focal = focal
        self._kappa = kappa
        self._principal = centre
        self._pitch = pitch

    def _undistort(self, pixels: Array) -> Array:
        sensor = (pixels - self._principal) * self._pitch
        return sensor * (1 + self._kappa * (sensor**2).sum(1, keepdims=True)) / self._focal

    def _distort(self, points: Array) -> Array:
        square = ((points * self._focal) ** 2).sum(1, keepdims=True)
        shrink = np.ones_like(square)
        for _ in range(12):  # Newton's method on shrink * (1 + kappa * shrink^2 * r^2) = 1
            bend = self._kappa * shrink**2 * square
            shrink -= (shrink * (1 + bend) - 1) / (1 + 3 * bend)
        return points * self._focal * shrink / self._pitch + self._principal
