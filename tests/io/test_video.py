import struct

import av
import cv2
import numpy as np
import pytest
from PIL import Image

import torchtrack
from tests.support import FPS, assert_same, scores, write_video
from torchtrack.io.frames.decoded import DecodedPicture
from torchtrack.io.sources.open_source import open_path
from torchtrack.io.sources.source import Part
from torchtrack.io.sources.timeline import Timeline


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "tolerance"),
    [
        ("clip.mkv", "libx264", "yuv420p", 0),
        ("clip.avi", "libx264", "yuv420p", 0),
        ("my clip: улица 街.mov", "libx264", "yuv420p", 0),
        ("clip.ts", "libx264", "yuv420p", 0),
        ("ten-bit.mp4", "libx264", "yuv420p10le", 1),
        ("grey.mkv", "ffv1", "gray", 1),
        ("rgb.mkv", "ffv1", "bgr0", 1),
        ("mjpeg.avi", "mjpeg", "yuvj420p", 1),
    ],
)
def test_containers_and_pixel_formats(clip, tmp_path, caplog, name, codec, pixels, tolerance):
    found = clip.track(write_video(tmp_path / name, clip.frames, codec, pixels))
    assert_same(found, clip.tracks, tolerance)
    assert [r.time for r in found] == [r.time for r in clip.tracks] and "damaged" not in caplog.text


@pytest.mark.parametrize(
    "matrix", [(a, 0, 0, b) for a in (1, -1) for b in (1, -1)] + [(0, a, b, 0) for a in (1, -1) for b in (1, -1)]
)
def test_all_eight_orientations(clip, tmp_path, matrix):
    stored = np.array(matrix).reshape(2, 2)  # a stored (x, y) is shown at (x, y) @ this, as ISO 14496-12 has it
    frames = [frame[:: stored[:, 1].sum(), :: stored[:, 0].sum()] for frame in clip.frames]
    path = write_video(tmp_path / "phone.mp4", [frame if matrix[0] else frame.swapaxes(0, 1) for frame in frames])
    data = bytearray(path.read_bytes())
    a, b, c, d = (value << 16 for value in matrix)
    struct.pack_into(">5i", data, data.rindex(b"tkhd") + 44, a, b, 0, c, d)
    path.write_bytes(data)
    if np.linalg.det(stored) > 0:  # OpenCV turns frames, but does not mirror them
        capture = cv2.VideoCapture(str(path))
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)  # off by default in 4.11
        assert np.abs(capture.read()[1].astype(int) - clip.frames[0]).mean() < 4
    assert np.abs(next(open_path(path, None).frames()).picture.bgr().astype(int) - clip.frames[0]).mean() < 4
    assert_same(clip.track(path), clip.tracks, 0.5)


WEIGHTS = {1: (0.2126, 0.0722), 4: (0.3, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593), 10: (0.2627, 0.0593)}  # H.273


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("matrix", range(1, 15))
def test_every_colour_matrix_and_range(matrix, full):
    red, green, blue = colour = np.array([180.0, 120, 60])
    kr, kb = WEIGHTS.get(9 if matrix in (11, 14) else matrix, (0.299, 0.114))
    luma = kr * red + (1 - kr - kb) * green + kb * blue
    values = np.array([luma, (blue - luma) / (2 - 2 * kb), (red - luma) / (2 - 2 * kr)])
    if matrix == 8:
        values = np.array([[0.25, 0.5, 0.25], [-0.25, 0.5, -0.25], [0.5, 0, -0.5]]) @ colour
    values = (values if full else values * [219, 224, 224] / 255 + [16, 0, 0]) + [0, 128, 128]
    frame = av.VideoFrame.from_ndarray(np.tile(values.round().astype(np.uint8)[:, None, None], (1, 32, 32)), "yuv444p")
    frame.colorspace, frame.color_range = matrix, 1 + full
    picture = DecodedPicture(frame)
    for found in (picture.rgb((16, 16))[:, 5, 5], picture.bgr()[5, 5, ::-1]):
        np.testing.assert_allclose(found, colour, atol=2.5)
    assert picture.grey((16, 16))[5, 5] == picture.grey((32, 32))[5, 5]


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts"])
@pytest.mark.parametrize("pause", [5, 3000, 20_000])
def test_a_pause_in_recording_keeps_its_length(cli, clip, tmp_path, name, pause):
    times = [n / FPS + pause * (n >= 15) for n in range(30)]
    source = open_path(path := write_video(tmp_path / name, clip.frames, times=times), None)
    assert source.fps == FPS and [frame.time for frame in source.frames()] == pytest.approx(times)
    assert cli("track", path, "--detections", clip.detections, "--video", tmp_path / "b.mp4")[::2] == (0, "")


def test_one_wild_timestamp_is_no_pause():
    timeline, stamps = Timeline(10), [7, 7.1, 900, 7.3, 0, 0.1, 60.1, 60.2, None, 60.4]
    times = [timeline.advance(*pair) or timeline.time for pair in zip(stamps, [*stamps[1:], None], strict=True)]
    assert times == pytest.approx([0, 0.1, 0.2, 0.3, 0.4, 0.5, 60.5, 60.6, 60.7, 60.8])


@pytest.mark.parametrize(
    ("name", "fps"), [("a.mp4", None), ("a.mkv", None), ("a.ts", None), ("a.mp4", 20), ("images", FPS)]
)
def test_part_of_a_file_keeps_its_frames_numbers_and_times(tmp_path, name, fps):
    frames = [np.full((32, 32, 3), n, np.uint8) for n in range(250)]

    def reorder(_, stream):
        if stream:
            stream.codec_context.options = {
                "crf": "1",
                "x264-params": "keyint=24:bframes=3:open-gop=1:b-adapt=0:scenecut=0",
            }

    times = [n / FPS + 3 * (n >= 40) for n in range(250)]
    path = (
        write_video(tmp_path / name, frames, times=times, prepare=reorder)
        if "." in name
        else folder_of(tmp_path / name, frames)
    )
    whole, part = (
        [(frame.index, frame.time, frame.picture.bgr()[0, 0, 0]) for frame in source.frames()]
        for source in (open_path(path, fps), Part(open_path(path, fps), 11.05, 12))
    )
    assert part == [row for row in whole if 11.05 <= row[1] < 12] and len(part) > 8


def test_start_and_end_from_the_command_line(cli, clip, tmp_path):
    command = ["track", clip.video, "--detections", clip.detections, "--out", tmp_path / "a.txt"]
    status, out, error = cli(*command, "--start", "0:01", "--end", 2.5, "--video", tmp_path / "a.mp4")
    assert (status, error) == (0, "") and "15 frames" in out and "10.0 detections/s" in out
    assert np.unique(np.loadtxt(tmp_path / "a.txt", delimiter=",")[:, 0]).tolist() == list(range(11, 26))
    assert next(av.open(str(tmp_path / "a.mp4")).decode(video=0)).time == 0
    for options, cause in (
        (["--start", "1:00"], "shorter than 60 s"),
        (["--start", 2, "--end", 1], "after start"),
        (["--end", "1:75"], "a time is"),
    ):
        assert cause in cli(*command, *options)[2]
    assert [result.index for result in clip.track(clip.video, start=2.7, live=True)] == [27, 28, 29]


def test_a_sequences_own_image_folder_and_extension(clip, tmp_path):
    folder_of(tmp_path / "frames", clip.frames)
    cv2.imwrite(str(tmp_path / "frames/0000 preview.jpg"), clip.frames[0])
    (tmp_path / "seqinfo.ini").write_text(f"[Sequence]\nframeRate={FPS}\nimDir=frames\nimExt=.PNG\n")
    assert_same(clip.track(tmp_path), clip.tracks, 1)


@pytest.mark.parametrize("pixels", ["yuv420p", "yuv422p", "yuvj420p", "nv12"])
def test_every_column_is_converted_at_any_width(pixels):
    for width in range(64, 98, 2):
        plain = av.VideoFrame.from_ndarray(np.full((32, width, 3), (200, 90, 40), np.uint8), "rgb24")
        picture = DecodedPicture(plain.reformat(format=pixels))
        for size in (picture.size, (16, width // 2)):
            assert np.ptp(picture.rgb(size), (1, 2)).max() <= 3 and np.ptp(picture.grey(size)) <= 1


def test_tags_in_a_legacy_code_page(clip, tmp_path):
    def entitle(container, _):
        container.metadata["title"] = "Caf#"

    path = write_video(tmp_path / "old.mkv", clip.frames, prepare=entitle, options={"write_crc32": "0"})
    path.write_bytes(path.read_bytes().replace(b"Caf#", "Café".encode("cp1252"), 1))
    assert_same(clip.track(path), clip.tracks)


def test_odd_size(clip, tmp_path):
    path = write_video(tmp_path / "odd.mkv", [frame[:-1, :-1] for frame in clip.frames], pixels="yuv444p")
    assert_same(clip.track(path), clip.tracks, 1)


def test_variable_frame_rate(clip, tmp_path):
    kept = [n for n in range(len(clip.frames)) if n % 5 not in (1, 2) or n < 10]
    path = write_video(tmp_path / "vfr.mp4", [clip.frames[n] for n in kept], times=[n / FPS for n in kept])
    detections = iter(clip.truth[n][:, 1:] for n in kept)
    found = list(torchtrack.track(path, detector=lambda _: next(detections), detect_every=1))
    assert [r.time for r in found] == pytest.approx([n / FPS for n in kept], abs=2e-3)
    assert scores(found, [clip.truth[n] for n in kept])["MOTA"] > 95


def test_raw_h264_has_no_timestamps(clip, tmp_path, caplog):
    path = write_video(tmp_path / "bare.h264", clip.frames)
    assert_same(clip.track(path, fps=FPS), clip.tracks)
    assert "no timestamps" not in caplog.text
    assert len(clip.track(path)) == len(clip.frames) and "no timestamps" in caplog.text


def test_audio_track_first(clip, tmp_path):
    def add_audio(container, video):
        if video is None:
            container.add_stream("aac", 8000, layout="mono")
        else:
            sound = av.AudioFrame.from_ndarray(np.zeros((1, 24000), np.float32), "fltp", "mono")
            sound.sample_rate, sound.pts = 8000, 0
            container.mux(container.streams[0].encode(sound) + container.streams[0].encode())

    path = write_video(tmp_path / "sound.mp4", clip.frames, prepare=add_audio)
    assert av.open(str(path)).streams[0].type == "audio"
    assert_same(clip.track(path), clip.tracks)


def test_interlaced_frames_lose_their_combs(clip, tmp_path):
    woven = [frame.copy() for frame in clip.frames]
    for frame, later in zip(woven, clip.frames[1:], strict=False):
        frame[1::2] = later[1::2]

    def interlace(_, stream):
        if stream:
            stream.codec_context.options = {"crf": "4", "x264-params": "tff=1"}

    path = write_video(tmp_path / "fields.mp4", woven, prepare=interlace)
    decoded = [frame.picture.bgr() for frame in open_path(path, None).frames()]

    def combing(frames):
        return np.mean([(np.abs(np.diff(frame.astype(int), 2, 0)) > 100).mean() for frame in frames])

    assert combing(decoded) < combing(woven) / 5
    assert_same(clip.track(path), clip.tracks, 5)  # half of each frame is a frame late, which is about 4 pixels


@pytest.mark.parametrize(
    ("name", "options"), [("cut.mkv", {}), ("cut.avi", {}), ("cut.mp4", {"movflags": "faststart"})]
)
def test_truncated_file_is_tracked_as_far_as_it_goes(clip, tmp_path, caplog, name, options):
    path = write_video(tmp_path / name, clip.frames, options=options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10])
    found = clip.track(path)
    assert 10 < len(found) < len(clip.frames) and "truncated or damaged" in caplog.text
    assert_same(found[:8], clip.tracks[:8], 1)


def test_damage_in_the_middle_is_stepped_over(clip, tmp_path, caplog):
    path = write_video(tmp_path / "hole.mp4", clip.frames)
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 6000] = b"\xff" * 6000
    path.write_bytes(data)
    assert clip.track(path)[-1].index == len(clip.frames) - 1 and "truncated or damaged" in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mp4", None, "No such file"),
        ("a.mp4", b"", "is empty"),
        ("a.mp4", b"junk" * 999, "cannot decode"),
        ("a.txt", b"1,2,3\n" * 999, "cannot decode"),
    ],
)
def test_unusable_files(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(torchtrack.InputError, match=cause):
        torchtrack.track(tmp_path / name)


def save_plain(path, image):
    cv2.imwrite(str(path), image)


def save_turned(path, image):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(image)[..., ::-1]).save(path, exif=exif, quality=100, subsampling=0)


def folder_of(folder, frames, name="{:04}.png", save=save_plain):
    folder.mkdir()
    for n, frame in enumerate(frames, 1):
        save(folder / name.format(n), frame)
    return folder


@pytest.mark.parametrize(
    ("name", "save", "tolerance"),
    [
        ("frame {}.png", save_plain, 0),
        (
            "{}.png",
            lambda path, image: save_plain(path.with_suffix(".PNG" if int(path.stem) % 2 else ".bmp"), image),
            0,
        ),
        ("{}.png", lambda path, image: save_plain(path, cv2.cvtColor(image, cv2.COLOR_BGR2BGRA)), 0),
        ("{}.png", lambda path, image: save_plain(path, image.astype(np.uint16) * 257), 0),
        ("{}.jpg", save_turned, 0.5),
    ],
    ids=["natural order", "mixed case", "alpha", "16-bit", "exif"],
)
def test_image_folders(clip, tmp_path, name, save, tolerance):
    folder = folder_of(tmp_path / "odd", clip.frames, name, save)
    for stray in ("Thumbs.db", "notes.txt", "._1.png", ".DS_Store"):
        (folder / stray).write_bytes(b"\0stray")
    (folder / "more.png").mkdir()
    clean = clip.track(folder_of(tmp_path / "clean", clip.frames), fps=FPS)
    assert_same(clip.track(folder, fps=FPS), clean, tolerance)
    assert_same(clean, clip.tracks, 1)


def test_a_broken_image_keeps_its_place(clip, tmp_path, caplog):
    folder = folder_of(tmp_path / "images", clip.frames)
    (folder / "0011.png").write_bytes(b"")
    assert_same(clip.track(folder, fps=FPS), clip.tracks, 2)
    assert "0011.png" in caplog.text


def test_sequence_folder_with_and_without_pixels(clip, tmp_path):
    (tmp_path / "det").mkdir()
    (tmp_path / "det" / "det.txt").write_bytes(clip.detections.read_bytes())
    (tmp_path / "seqinfo.ini").write_text(f"[Sequence]\nframeRate={FPS}\nseqLength=30\nimWidth=320\nimHeight=192\n")
    assert scores(torchtrack.track(tmp_path), clip.truth)["MOTA"] > 95
    with pytest.raises(torchtrack.InputError, match="no pixels"):
        torchtrack.track(tmp_path, detector="hog")
    folder_of(tmp_path / "img1", clip.frames)
    assert_same(clip.track(tmp_path, detections="det/det.txt"), clip.tracks, 1)


def test_frame_size_limit(tmp_path):
    folder = folder_of(tmp_path / "wide", [np.zeros((16, 20_000, 3), np.uint8)])
    with pytest.raises(torchtrack.InputError, match="16384"):
        torchtrack.track(folder, fps=1)
