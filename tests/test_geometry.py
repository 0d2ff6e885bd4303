import cv2
import numpy as np
import pytest

from torchtrack import InputError
from torchtrack.geometry.boxes import feet, heights
from torchtrack.geometry.heads import body_to_head, head_to_body
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.formats.calibration_files import read_calibration

CAMERA = {
    "camera_matrix": np.array([[800.0, 0, 320], [0, 790, 240], [0, 0, 1]]),
    "rvec": np.array([[2.0], [0.3], [-0.2]]),
    "tvec": np.array([[0.5], [1.0], [12.0]]),
}
GROUND = np.array([[-2.0, -1], [3, -2], [2.5, 3], [-3, 2], [0.3, 0.4]])


def project(points, distortion):
    return cv2.projectPoints(
        np.c_[points, np.zeros(len(points))], CAMERA["rvec"], CAMERA["tvec"], CAMERA["camera_matrix"], distortion
    )[0][:, 0]


@pytest.mark.parametrize("suffix", ["yml", "xml"])
def test_opencv_files_invert_opencvs_projection(tmp_path, suffix):
    distortion = np.array([-0.2, 0.05, 0.001, 0, 0])
    storage = cv2.FileStorage(str(tmp_path / f"a.{suffix}"), cv2.FILE_STORAGE_WRITE)
    for name, value in {**CAMERA, "distortion_coefficients": distortion}.items():
        storage.write(name, value)
    storage.release()
    calibration = read_calibration(tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(calibration.to_ground(project(GROUND, distortion)), GROUND, atol=1e-3)
    assert np.isnan(calibration.to_ground(np.array([[320.0, -400]]))).all()  # sky


def test_four_ground_points_predict_a_fifth(tmp_path):
    pixels = project(GROUND, np.zeros(4))
    np.savetxt(tmp_path / "points.csv", np.c_[GROUND, pixels][:4], delimiter=",", header="x,y,u,v", comments="")
    for source in (tmp_path / "points.csv", {"image": pixels[:4], "ground": GROUND[:4]}):
        np.testing.assert_allclose(read_calibration(source).to_ground(pixels), GROUND, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,0,0,0\n1,0,1,0\n0,1,0,1\n", "at least four"),
        ("0,0,0,0\n1,1,1,0\n2,2,2,0\n0,1,0,1\n", "degenerate"),
        ("0,0,0,0\n9,0,1,0\n9,9,0,1\n0,9,1,1\n", "same order"),
        ("image = [[0, 0]]\n", "two equally long"),
        ("<Camera><Intrinsic focal='5'/></Camera>", "has no kappa1"),
        ("FocalLengthX = wide\n", "not a number"),
        ("%YAML:1.0\n---\nwidth: 3\n", "needs camera_matrix"),
    ],
)
def test_bad_calibrations_name_the_cause(tmp_path, text, cause):
    (tmp_path / "calibration").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_calibration(tmp_path / "calibration")


def test_pets_feet_land_on_its_world_columns(data):
    calibration = read_calibration(data / "sequences/PETS09-S2L1/calibration.xml")
    rows = np.loadtxt(data / "sequences/PETS09-S2L1/gt/gt.txt", delimiter=",")
    boxes = np.c_[rows[:, 2:4], rows[:, 2:4] + rows[:, 4:6]]
    ground = calibration.to_ground(feet(boxes))
    assert np.median(np.linalg.norm(ground - rows[:, 7:9], axis=1)) < 0.2
    np.testing.assert_allclose(calibration.from_ground(ground), feet(boxes), atol=1e-3)
    assert 1.6 < np.median(calibration.statures(boxes)) < 1.95


def test_town_centre_heads_and_bodies_convert(data):
    calibration = read_calibration(data / "formats/TownCentre-calibration.ci")
    heads, bodies = (
        read_annotations(data / "formats/TownCentre-first-500-frames.top", flag).boxes for flag in (True, False)
    )
    for camera, error in ((calibration, 0.12), (None, 0.25)):
        assert np.median(np.abs(head_to_body(heads, camera) - bodies).max(1) / heights(bodies)) < error
        assert np.median(np.abs(body_to_head(bodies, camera) - heads).max(1) / heights(bodies)) < 0.1


def test_a_head_seen_from_above_is_not_foreshortened():
    from torchtrack.geometry.calibration import Pinhole
    from torchtrack.geometry.heads import heads_above

    down = Pinhole(np.diag([1000.0, 1000, 1]), np.zeros(4), np.diag([1.0, -1, -1]), np.array([0, 0, 11.75]))
    [[_, top, _, bottom]] = heads_above(np.zeros((1, 2)), down)
    assert bottom - top == pytest.approx(1000 * 0.23 / 10)
