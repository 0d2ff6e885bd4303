"""Calibrations as other programs write them, against OpenCV's own projection."""

import json

import cv2
import numpy as np
import pytest

from tests.support import follow, person
from torchtrack import InputError
from torchtrack.io.formats.calibration_files import read_calibration

K = np.array([[700.0, 0, 640], [0, 700, 360], [0, 0, 1]])
RVEC = np.array([[np.radians(125)], [0.1], [0]])
R = cv2.Rodrigues(RVEC)[0]
TVEC = -R @ [[0], [0], [4.0]]
LENS, FISH = np.array([[-0.2, 0.05, 0, 0, 0]]), np.array([[-0.03], [0.005], [0], [0]])
SPOTS = np.array([[[5.0, 7, 0]], [[-1, 4, 0]]])
PIXELS = cv2.projectPoints(SPOTS, RVEC, TVEC, K, LENS)[0][:, 0]
SIZE = {"image_width": 1280, "image_height": 720}


def store(path, **entries):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for name, value in entries.items():
        storage.write(name, value)
    storage.release()
    return path


def assert_true(source, pixels=PIXELS):
    calibration = read_calibration(source)
    np.testing.assert_allclose(calibration.to_ground(pixels), SPOTS[:, 0, :2], atol=0.01)
    np.testing.assert_allclose(calibration.from_ground(SPOTS[:, 0, :2]), pixels, atol=0.01)


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
@pytest.mark.parametrize(
    "entries",
    [
        {"camera_matrix": K, "distortion_coefficients": LENS, "extrinsic_parameters": np.r_[RVEC, TVEC].T.copy()},
        {"Camera_Matrix": K, "Distortion_Coefficients": LENS, "Extrinsic_Parameters": np.r_[RVEC, TVEC].T.copy()},
        {"cameraMatrix": K, "dist_coeffs": LENS, "R": R, "T": TVEC, "avg_reprojection_error": 0.2, "fisheye_model": 0},
        {"mtx": K, "dist": LENS, "rvecs": RVEC, "tvecs": 1000 * TVEC, "units": "mm", "calibration_time": "today"},
        {"K": K, "D": LENS, "extrinsic": np.r_[np.c_[R, TVEC], [[0, 0, 0, 1]]]},
    ],
    ids=["sample", "old tutorial", "interactive", "python", "one matrix"],
)
def test_opencvs_keys_and_formats(tmp_path, caplog, entries, suffix):
    assert_true(store(tmp_path / f"a.{suffix}", **entries))
    assert not caplog.text


def test_plain_json_and_a_table(tmp_path):
    entries = {"intrinsics": {"K": K.tolist(), "dist": LENS.tolist()}, "rvec": RVEC.tolist(), "tvec": TVEC.tolist()}
    (tmp_path / "a.json").write_text(json.dumps(entries))
    assert_true(tmp_path / "a.json")
    assert_true(entries)


def test_fisheye_from_opencv_and_from_ros_with_extrinsics_in_a_second_file(tmp_path):
    pixels = cv2.fisheye.projectPoints(SPOTS, RVEC, TVEC, K, FISH)[0][:, 0]
    assert_true(
        store(tmp_path / "a.xml", camera_matrix=K, distortion_coefficients=FISH, fisheye_model=1, rvec=RVEC, tvec=TVEC),
        pixels,
    )
    (ros := tmp_path / "ros.yaml").write_text(
        f"image_width: 1280\nimage_height: 720\ncamera_name: yard\n"
        f"camera_matrix:\n  rows: 3\n  cols: 3\n  data: {K.ravel().tolist()}\n"
        f"distortion_model: equidistant\n"
        f"distortion_coefficients:\n  rows: 1\n  cols: 4\n  data: {FISH.ravel().tolist()}\n"
    )
    rvec, tvec = (" ".join(map(str, vector.ravel())) for vector in (RVEC, TVEC))
    (pose := tmp_path / "pose.xml").write_text(
        f"<opencv_storage><rvec>{rvec}</rvec><tvec>{tvec}</tvec></opencv_storage>"
    )
    assert_true([ros, pose], pixels)
    assert_true(f"{pose}+{ros}", pixels)
    assert np.isnan(read_calibration([ros, pose]).to_ground(np.array([[640.0, 1900]]))).all()  # behind the lens


@pytest.mark.parametrize("sign", [1, -1])
def test_a_homography(tmp_path, sign):
    matrix = sign * np.linalg.inv(K @ np.c_[R[:, :2], TVEC])
    np.savetxt(tmp_path / "h.txt", matrix)
    for path in (tmp_path / "h.txt", store(tmp_path / "h.yml", homography=matrix)):
        assert_true(path, cv2.projectPoints(SPOTS, RVEC, TVEC, K, None)[0][:, 0])


@pytest.mark.parametrize(
    ("size", "shrink", "said"), [(SIZE, (2, 2), ""), ({}, (2, 2), "about 1280x720"), (SIZE, (2, 1.5), "stretched")]
)
def test_a_calibration_for_another_size_is_scaled(tmp_path, caplog, size, shrink, said):
    path = store(tmp_path / "a.yml", camera_matrix=K, dist=LENS, rvec=RVEC, tvec=TVEC, **size)
    frame = np.zeros((round(720 / shrink[1]), round(1280 / shrink[0]), 3), np.uint8)
    results = follow([[person(*PIXELS[0] / shrink, 50)]] * 10, [frame] * 10, calibration=path)
    assert results[5].ground.tolist() == [pytest.approx([5, 7], abs=0.02)]
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize(
    ("extra", "said"), [({"lens_distortion": LENS}, "not using lens_distortion"), ({"tvec": 100 * TVEC}, "400 m above")]
)
def test_what_looks_wrong_is_named(tmp_path, caplog, extra, said):
    read_calibration(store(tmp_path / "a.yml", **{"camera_matrix": K, "rvec": RVEC, "tvec": TVEC} | extra))
    assert said in caplog.text


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"camera_matrix": K}, "second file"),
        ({"camera_matrix": K, "extrinsic_parameters": np.ones((2, 6))}, "2 views"),
        ({"M1": K, "M2": K, "R": R, "T": TVEC}, "stereo"),
        ({"camera_matrix": K.T.copy(), "rvec": RVEC, "tvec": TVEC}, "transposed"),
        ({"camera_matrix": K, "rvec": RVEC, "tvec": TVEC, "distortion_model": "omni"}, "unknown lens model"),
        ({"homography": np.ones((3, 3))}, "no inverse"),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, entries, cause):
    with pytest.raises(InputError, match=cause):
        read_calibration(store(tmp_path / "a.yml", **entries))
