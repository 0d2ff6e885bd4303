"""Camera models. World coordinates are metres, and the ground is the plane z = 0."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy import ndarray as Array

from .boxes import Size, crowns, feet


class CalibrationError(ValueError):
    """The numbers describe no camera."""


class Calibration(ABC):
    """Maps pixels to the ground and back."""

    size: Size | None = None  # of the frames that it was made for, if that is known
    zoom: Array = np.ones(2)  # turns the x and y of those frames into those of the frames in use

    @abstractmethod
    def to_ground(self, pixels: Array) -> Array:
        """(N, 2) pixels to (N, 2) metres; NaN above the horizon."""

    @abstractmethod
    def from_ground(self, points: Array) -> Array:
        """(N, 2) metres to (N, 2) pixels."""


class Homography(Calibration):
    """A 3x3 matrix from pixels to metres. It knows nothing of heights.

    Its sign says which side of the horizon is ground. Unless it is `oriented`, the first pixels that it is given do.
    """

    points: tuple[Array, Array] | None = None  # the (N, 2) pixels and (N, 2) metres that it was fitted to

    def __init__(self, matrix: Array, oriented: bool = False) -> None:
        if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < 3:
            raise CalibrationError("the homography has no inverse")
        self._matrix = matrix
        self._oriented = oriented

    @classmethod
    def through(cls, pixels: Array, metres: Array) -> Self:
        """The best fit to four or more (N, 2) pairs of points."""
        import cv2

        if len(pixels) < 4:
            raise CalibrationError(f"a calibration needs at least four ground points, not {len(pixels)}")
        matrix = cv2.findHomography(pixels, metres)[0]
        if matrix is None or not (_spread_out(pixels) and _spread_out(metres)):
            raise CalibrationError("the ground points are degenerate: four of them must have no three in a line")
        depth = np.c_[pixels, np.ones(len(pixels))] @ matrix[2]
        if (depth > 0).any() and (depth < 0).any():
            raise CalibrationError(
                "the ground points straddle the horizon; check that pixels and places are paired in the same order"
            )
        fitted = cls(matrix * np.sign(depth[0]), oriented=True)
        fitted.points = pixels, metres
        return fitted

    def to_ground(self, pixels: Array) -> Array:
        rays = np.c_[pixels / self.zoom, np.ones(len(pixels))]
        if not self._oriented and len(pixels):
            self._matrix = self._matrix * np.copysign(1, np.median(rays @ self._matrix[2]))
            self._oriented = True
        return _perspective(rays @ self._matrix.T)

    def from_ground(self, points: Array) -> Array:
        return _perspective(np.c_[points, np.ones(len(points))] @ np.linalg.inv(self._matrix).T) * self.zoom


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
        self.elevation = float(abs(self._centre[2]))  # metres above the ground
        self.principal_point = matrix[:2, 2]

    def _undistort(self, pixels: Array) -> Array:
        import cv2

        return cv2.undistortPoints(pixels[:, None].astype(float), self._matrix, self._distortion)[:, 0]

    def _distort(self, points: Array) -> Array:
        import cv2

        rays = np.c_[points, np.ones(len(points))]
        return cv2.projectPoints(rays, np.zeros(3), np.zeros(3), self._matrix, self._distortion)[0][:, 0]

    def _rays(self, pixels: Array) -> Array:
        points = self._undistort(pixels / self.zoom) if len(pixels) else pixels
        return np.c_[points, np.ones(len(pixels))] @ self._rotation

    def to_ground(self, pixels: Array, height: float = 0.0) -> Array:
        """Where each pixel's ray passes `height` metres above the ground."""
        rays = self._rays(pixels)
        distance = (height * self._up - self._centre[2]) / np.where(rays[:, 2] == 0, np.nan, rays[:, 2])
        return self._centre[:2] + rays[:, :2] * np.where(distance > 0, distance, np.nan)[:, None]

    def from_ground(self, points: Array, height: float | Array = 0.0) -> Array:
        """(N, 2) pixels of the places `height` metres above (N, 2) points on the ground."""
        world = np.c_[points, np.broadcast_to(height * self._up, len(points))]
        if not len(points):
            return points
        return self._distort(_perspective(world @ self._rotation.T + self._translation)) * self.zoom

    def statures(self, boxes: Array) -> Array:
        """How tall, in metres, someone standing in each box would be."""
        rays = self._rays(crowns(boxes))
        away = self.to_ground(feet(boxes)) - self._centre[:2]
        distance = (away * rays[:, :2]).sum(1) / (rays[:, :2] ** 2).sum(1)
        return (self._centre[2] + distance * rays[:, 2]) * self._up


class Fisheye(Pinhole):
    """The equidistant lens of OpenCV's `fisheye` module, with its four coefficients."""

    def _undistort(self, pixels: Array) -> Array:
        import cv2

        plane = np.linalg.solve(self._matrix, np.c_[pixels, np.ones(len(pixels))].T).T[:, None, :2]  # OpenCV drops skew
        points = cv2.fisheye.undistortPoints(np.ascontiguousarray(plane), np.eye(3), self._distortion)[:, 0]
        # Past a right angle from the axis, or where it does not converge, it gives another pixel's answer.
        return np.where(abs(self._distort(points) - pixels).max(1, keepdims=True) < 0.5, points, np.nan)

    def _distort(self, points: Array) -> Array:
        import cv2

        skew = self._matrix[0, 1] / self._matrix[0, 0]
        pixels = cv2.fisheye.distortPoints(points[:, None].astype(float), self._matrix, self._distortion, alpha=skew)
        return pixels[:, 0]


class Tsai(Pinhole):
    """Tsai's model, whose radial term maps distorted sensor coordinates to undistorted ones."""

    def __init__(
        self, focal: float, kappa: float, centre: Array, pitch: Array, rotation: Array, translation: Array
    ) -> None:
        super().__init__(np.diag([focal, focal, 1]), np.zeros(4), rotation, translation)
        self._focal = focal
        self._kappa = kappa
        self.principal_point = centre
        self._pitch = pitch

    def _undistort(self, pixels: Array) -> Array:
        sensor = (pixels - self.principal_point) * self._pitch
        return sensor * (1 + self._kappa * (sensor**2).sum(1, keepdims=True)) / self._focal

    def _distort(self, points: Array) -> Array:
        square = ((points * self._focal) ** 2).sum(1, keepdims=True)
        shrink = np.ones_like(square)
        for _ in range(12):  # Newton's method on shrink * (1 + kappa * shrink^2 * r^2) = 1
            bend = self._kappa * shrink**2 * square
            shrink -= (shrink * (1 + bend) - 1) / (1 + 3 * bend)
        return points * self._focal * shrink / self._pitch + self.principal_point
