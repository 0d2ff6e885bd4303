"""What survives a signal, a kill, a full disk and a lost worker."""

import itertools
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time

import av
import pytest

from tests.support import mot_rows, street, write_rows, write_video
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.outputs.pipe import Pipe

COMMAND = [sys.executable, "-m", "torchtrack", "track"]


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not (found := condition()):
        assert process.poll() is None and time.monotonic() < deadline, process.stderr.read()
        time.sleep(0.05)
    return found


@pytest.fixture(scope="module")
def long_run(tmp_path_factory, clip):
    folder, (frames, truth) = tmp_path_factory.mktemp("long"), street()
    order = [*range(30), *range(29, -1, -1)] * 10
    video = write_video(folder / "long.mp4", [frames[n] for n in order])
    return [
        *COMMAND,
        video,
        "--detections",
        write_rows(folder / "det.txt", mot_rows([truth[n] for n in order])),
        "--latency",
        "1",
    ]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_file_leaves_readable_files_marked_partial(long_run, tmp_path, number):
    (tmp_path / "a.txt").write_text("earlier results\n")
    rows, killed = tmp_path / "a.partial.txt", number == signal.SIGKILL
    process = subprocess.Popen(
        [*long_run, "--live", "--out", tmp_path / "a.txt", "--video", tmp_path / "a.mp4"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_for(lambda: rows.exists() and re.search(f"^{45 if killed else 15},", rows.read_text(), re.M), process)
    process.send_signal(number)
    out, error = process.communicate(timeout=60)
    assert (
        (tmp_path / "a.txt").read_text() == "earlier results\n"
        and rows.read_text().endswith("\n")
        and "Traceback" not in error
    )
    if killed:  # the video has its first two-second fragment
        assert len(list(itertools.islice(av.open(str(tmp_path / "a.partial.mp4")).decode(video=0), 15))) == 15
    else:
        frames = int(out.split()[1])
        assert process.returncode == 128 + number and str(rows) in error and read_annotations(rows).length >= frames
        assert len(list(av.open(str(tmp_path / "a.partial.mp4")).decode(video=0))) == frames


@pytest.mark.slow
def test_a_full_disk_keeps_whole_rows(long_run, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    run = subprocess.run(
        [*long_run, "--out", tmp_path / "a.txt"], preexec_fn=limit, capture_output=True, text=True, env=environment
    )
    assert run.returncode == 1 and "cannot write" in run.stderr and "Traceback" not in run.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["a.partial.txt"]
    assert (tmp_path / "a.partial.txt").read_text().endswith("-1,-1,-1\n") and read_annotations(
        tmp_path / "a.partial.txt"
    ).length > 20


@pytest.mark.slow
def test_a_ray_cluster_that_loses_a_worker_equals_solo_runs(cli, mixed_files, tmp_path):
    psutil = pytest.importorskip("psutil")
    pytest.importorskip("ray")
    process = subprocess.Popen(
        [*COMMAND, *mixed_files, "--out", tmp_path / "ray", "--ray", "local", "--device", "cpu"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )

    def busy_worker():
        for child in psutil.Process(process.pid).children(recursive=True):
            try:
                if any(".partial." in file.path for file in child.open_files()):
                    return child
            except psutil.Error:
                continue

    try:
        wait_for(busy_worker, process).kill()
        _, error = process.communicate(timeout=240)
    finally:
        process.terminate()
    assert process.returncode == 0, error
    for path in mixed_files:
        assert cli("track", path, "--out", tmp_path / "solo.txt", "--device", "cpu")[0] == 0
        assert (tmp_path / "ray" / f"{path.stem}.txt").read_text() == (tmp_path / "solo.txt").read_text()
    assert len(list((tmp_path / "ray").iterdir())) == 8


FORKING = """
import multiprocessing, sys, torch, torchtrack
from torchtrack.io.synthetic.street import Street

frames = [image for image, _ in Street(seconds=1).frames()]

def work():
    for frame in frames:
        inherited.update(frame)
    torch.ones(999, 999).sum()
    print(len(inherited.flush()), len(list(torchtrack.track(sys.argv[1]))), flush=True)

torch.set_num_threads(2)
inherited = torchtrack.Tracker(15, detector="hog")
work()
inherited.update(frames[0])
child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
child.start()
child.join(60)
"""


@pytest.mark.slow
def test_a_forked_child_can_track_even_with_its_parents_tracker(clip):
    assert subprocess.check_output([sys.executable, "-c", FORKING, clip.video], text=True) == "15 30\n16 30\n"


@pytest.mark.slow
def test_a_missing_libgl_is_one_line_with_the_fix(clip, tmp_path):
    (tmp_path / "cv2.py").write_text('raise ImportError("libGL.so.1: cannot open shared object file: No such file")')
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    for command in ([*COMMAND, clip.video, "--out", "a.txt"], [*COMMAND[:-1], "demo"]):
        run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert run.returncode == 1 and run.stderr.count("\n") == 1 and "apt-get install libgl1" in run.stderr


@pytest.mark.skipif(not shutil.which("Xvfb"), reason="needs Xvfb")
def test_show_ends_with_the_video_and_names_a_display_that_is_gone(cli, clip, monkeypatch):
    command = ["track", clip.video, "--detections", clip.detections, "--show"]
    line = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            monkeypatch.setenv("DISPLAY", f":{int(server.stdout.readline())}")
            status, out, _ = cli(*command)
        finally:
            server.terminate()
    assert status == 0 and "30 frames" in out
    assert "--show cannot open a window" in cli(*command)[2]


def test_nothing_but_results_reaches_the_reader_of_standard_output(capfd, monkeypatch):
    """Libraries print from Python, from C and in engines' own processes."""
    monkeypatch.setattr(sys, "stdout", sys.__stdout__)
    output = Pipe(lambda: None)
    print("from Python", flush=True)
    os.write(sys.__stdout__.fileno(), b"from C\n")
    subprocess.run([sys.executable, "-S", "-c", "print('from a child')"], check=True)
    output.put("result\n", 0)
    output.close(lambda: False)
    print("afterwards", flush=True)
    assert capfd.readouterr() == ("result\nafterwards\n", "from Python\nfrom C\nfrom a child\n")


@pytest.mark.slow
def test_names_with_accents_under_an_ascii_locale(clip, tmp_path):
    for name in ("café.mp4", "süd.mp4"):
        shutil.copy(clip.video, tmp_path / name)
    text = '[[cameras]]\nsource="süd.mp4"\nname="Entrée"\n[[lines]]\nname="Tür"\npoints=[[160,192],[160,0]]'
    (tmp_path / "a.toml").write_text(text, "utf-8")
    options = ["café.mp4", "--config", "a.toml", "--detections", clip.detections, "--out", "out", "--format", "csv"]
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run([*COMMAND, *options, "--report", "report"], cwd=tmp_path, env=ascii_only, capture_output=True)
    assert done.returncode == 0 and rb"line T\xfcr" in done.stdout, done.stderr
    for name in ("café", "Entrée"):
        assert f"\n{name},1," in (tmp_path / "out" / f"{name}.csv").read_text("utf-8")
