import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from torchtrack import InputError, config
from torchtrack.api.options import Options


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("latancy = 1", "unknown setting 'latancy'; did you mean 'latency'"),
        ("[mcmc]\nwindw = 3", "did you mean 'mcmc.window'"),
        ('tracker = "mcm"', "did you mean 'mcmc'"),
        ('preset = "benfold"', "did you mean 'benfold-reid'"),
        ("latency = -1", "latency must be at least 0"),
        ("latency = nan", "latency must be"),
        ("detect_every = 1.5", "whole number"),
        ('latency = "1"', "must be a number"),
        ("latency = true", "must be a number"),
        ("mcmc = 3", "must be a table"),
        ("[mcmc]\nnoise = [1, 2]", "list of 4"),
        ("detect_every = 2\ndetect_hz = 1", "only one of"),
        ('[[lines]]\nname = "a"', "needs points"),
        ('[[zones]]\nname = "a"\npoints = [[0, 0], [1, 1]]', "three points"),
        ("[mcmc]\nwindow = 0", "mcmc.window must be above 0 and at most 120, not 0"),
        ("[flow]\nenabled = 1", "flow.enabled must be true or false, not 1"),
        ("[[ignore]]\npoints = [[0], [1, 1], [2, 0]]", r"ignore.points must be a list of 2, not \[0\]"),
        ('[[lines]]\nnme = "a"', "did you mean 'lines.name'"),
        ("version = 2", "reads version 1"),
        ("latency 1", "not valid TOML"),
    ],
)
def test_mistakes_are_named(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        config.load(tmp_path / "a.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_beat_the_file_which_beats_its_preset(tmp_path, encoding):
    (tmp_path / "det.txt").touch()
    text = (
        'version = 1\r\npreset = "benfold-reid"\r\nlatency = 2\r\ndetect_hz = 1\r\ndetections = "det.txt"\r\n'
        "[mcmc]\r\nmemory = 7\r\n"
    )
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    found = config.load(tmp_path / "a.toml", detect_every=4, mcmc={"window": 5})
    assert (found.latency, found.detect_every, found.detect_hz) == (2, 4, None)
    assert (found.mcmc.paper, found.mcmc.memory, found.mcmc.window) == (True, 7, 5)
    assert found.detections == str(tmp_path / "det.txt")


def test_written_tables_read_back_whole(tmp_path):
    original = config.load(preset="benfold-reid", imm={"strategy": "ttl"}, detection={"names": ["person", "𠮷"]})
    (tmp_path / "a.toml").write_bytes(config.dumps(original, ("flow", "output", "mcmc", "imm", "detection")).encode())
    assert config.load(tmp_path / "a.toml") == original


def test_every_setting_is_a_typed_keyword_argument():
    assert Options.__annotations__.keys() == {field.name for field in dataclasses.fields(config.Config)} | {"preset"}


def test_numpys_numbers_are_numbers():
    found = config.load(detect_every=np.int64(2), latency=np.float32(0.5), mcmc={"noise": [np.int32(1)] * 4})
    assert (found.detect_every, found.latency, found.mcmc.noise) == (2, 0.5, (1.0,) * 4)


def test_help_imports_no_slow_library():
    command = [sys.executable, "-X", "importtime", "-m", "torchtrack", "track", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    assert not {line.split("|")[-1].strip() for line in lines} & {"torchtrack.config", "numpy", "scipy", "torch"}


def test_a_folder_beside_a_config_does_not_hide_a_detectors_name(tmp_path):
    (tmp_path / "hog").mkdir()
    for key, expected in {"detector": "hog", "detections": str(tmp_path / "hog")}.items():
        (tmp_path / "a.toml").write_text(f'{key} = "hog"')
        assert getattr(config.load(tmp_path / "a.toml"), key) == expected
