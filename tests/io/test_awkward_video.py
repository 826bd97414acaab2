"""A video in a less usual form gives the frames of its plain twin, or one line that names the cause."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import spwarp_stream as sp
from spwarp_stream.io.decoding import decoding_arguments
from spwarp_stream.io.output import write_picture
from spwarp_stream.io.probe import probe
from spwarp_stream.io.video import Video
from spwarp_stream.options import Options
from tools.clips import write_clip

from .test_video import GOOD, ffmpeg

PLAIN = GOOD + " -pix_fmt yuv420p"


def frames_of(path, **options):
    return list(Video(path, Options(**options)))


def difference(frame, twin):
    return np.abs(frame.decode() - twin.astype(float)).mean()


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("a.mts", PLAIN + " -f mpegts"),
        ("a.mpg", "-c:v mpeg2video -q:v 2 -bf 2"),
        ("a.m2v", "-c:v mpeg2video -q:v 2 -bf 2"),
        ("a.h264", PLAIN),
        ("a.mkv", PLAIN),
        ("a.flv", PLAIN),
        ("a.avi", PLAIN),
        ("b.avi", "-c:v mpeg4 -q:v 2"),
        ("a.wmv", "-c:v wmv2 -q:v 2"),
    ],
)
def test_start_between_two_keyframes(tmp_path, clip_frames, name, encoding):
    path = write_clip(tmp_path / name, clip_frames, [*encoding.split(), "-g", "12"])
    whole, part = frames_of(path), frames_of(path, start=0.5, end=0.9)
    assert (len(whole), len(part)) == (30, 12)
    assert np.array_equal(part[0].luma, whole[15].luma)


@pytest.mark.parametrize("later", ["crop=300:300", "crop=400:220", "scale=200:150"])
def test_frames_that_change_size_keep_their_shape(tmp_path, later):
    square = np.full((300, 400, 3), 90, np.uint8)
    square[100:200, 150:250] = 255
    parts = [
        write_clip(tmp_path / "a.h264", [square] * 5, [*PLAIN.split(), "-vf", change]).read_bytes()
        for change in ("null", later)
    ]
    (tmp_path / "joined.h264").write_bytes(b"".join(parts))
    frames = frames_of(tmp_path / "joined.h264")
    white = frames[-1].luma[..., 0] > 170
    assert (len(frames), len(frames_of(tmp_path / "joined.h264", start=0.1))) == (10, 7)
    assert (white.any(axis=0).sum(), white.any(axis=1).sum()) == pytest.approx((100, 100), abs=1)
    assert any(frames[-1].found_bars) == later.startswith("crop")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("a.mov", "-c:v qtrle"),
        ("b.mov", "-c:v prores_ks -profile:v 4444"),
        ("a.webm", "-c:v libvpx-vp9 -crf 10 -pix_fmt yuva420p"),
    ],
)
def test_what_is_transparent_is_left_out(tmp_path, clip, clip_frames, name, encoding):
    band = "format=rgba,drawbox=0:0:iw:64:red@0:fill:replace=1"
    ffmpeg("-i", clip, "-frames:v", 2, "-vf", band, *encoding.split(), tmp_path / name)
    frame = frames_of(tmp_path / name)[1]
    assert np.array_equal(frame.valid, np.indices((300, 400))[0] >= 64)
    assert np.abs(frame.decode() - clip_frames[1].astype(float))[70:].mean() < 5


@pytest.mark.parametrize(
    ("name", "marks", "width"), [("a.mkv", "0 1", 400), ("a.mkv", "1 0", 200), ("a.ts", "0 0", 400)]
)
def test_the_default_stream_or_else_the_largest(tmp_path, clip, name, marks, width):
    small, large = ("default" if mark == "1" else "0" for mark in marks.split())
    streams = f"-map 0 -map 0 -filter:v:0 scale=200:150 -disposition:0 {small} -disposition:1 {large} -frames:v 2"
    ffmpeg("-i", clip, *streams.split(), tmp_path / name)
    assert frames_of(tmp_path / name)[0].size[0] == width


@pytest.mark.parametrize(
    ("primaries", "from_bt709"),
    [
        ("bt2020", [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]]),
        ("smpte432", [[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]]),
    ],
)
def test_a_wide_gamut_is_converted(tmp_path, clip_frames, primaries, from_bt709):
    green = clip_frames[0] * [0.4, 1, 0.5]
    wide = np.uint8(255 * ((green / 255) ** 2.4 @ np.transpose(from_bt709)) ** (1 / 2.4) + 0.5)
    tags = f"scale=out_color_matrix=bt709,setparams=color_primaries={primaries}:color_trc=bt709:colorspace=bt709"
    path = write_clip(tmp_path / "a.mp4", [wide], ["-qp", "0", "-pix_fmt", "yuv444p10le", "-vf", tags])
    assert np.abs(wide - green).mean() > 8
    assert difference(frames_of(path)[0], green) < 2


@pytest.mark.parametrize(
    ("tags", "time", "offset"),
    [
        ([], "2024:05:31 22:30:00", "+00:00"),
        (["-metadata", "com.apple.quicktime.creationdate=2024-06-01T00:30:00+0200"], "2024:06:01 00:30:00", "+02:00"),
    ],
)
def test_a_clips_date_names_its_instant(tmp_path, clip, tags, time, offset):
    dated = "-c copy -movflags use_metadata_tags -metadata creation_time=2024-05-31T22:30:00Z".split()
    ffmpeg("-i", clip, *dated, *tags, tmp_path / "a.mov")
    frame = frames_of(tmp_path / "a.mov", end=0.1)[0]
    write_picture(tmp_path / "a.jpg", frame.decode(), metadata=frame.metadata)
    with Image.open(tmp_path / "a.jpg") as picture:
        details = picture.getexif().get_ifd(0x8769)
    assert (details[36867], details[36881]) == (time, offset)


def test_an_older_ffmpeg_gets_the_flags_that_it_knows(clip):
    def flags(version):
        info = replace(probe(clip), libavformat=version)
        return {"-fps_mode", "-vsync", "-bsf:v"} & set(decoding_arguments([], info, Options(), seekable=True))

    assert probe(clip).libavformat > (58, 0)
    assert flags((58, 29)) == {"-vsync"}
    assert flags((58, 76)) == {"-vsync", "-bsf:v"}
    assert flags((59, 27)) == {"-fps_mode", "-bsf:v"}


def test_a_missing_ffmpeg(tmp_path, clip, monkeypatch):
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(tmp_path / "gone"))
    with pytest.raises(sp.InputError, match="need ffmpeg, which cannot be started.*gone"):
        sp.stitch(clip)
