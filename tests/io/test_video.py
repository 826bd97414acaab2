"""Videos as people have them give the panorama of the clean form."""

import subprocess

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import spwarp_stream as sp
from spwarp_stream.geometry.points import scatter
from spwarp_stream.imaging.yuv import to_rgb
from spwarp_stream.io.letterbox import find_bars
from spwarp_stream.io.video import _buffers
from tools.clips import H264, ffmpeg_command, write_clip

from .. import scenes

GOOD = "-c:v libx264 -crf 14 -preset veryfast"
HEVC = "-c:v libx265 -crf 14 -preset ultrafast -x265-params log-level=none"
FORMS = {
    "h264.mp4": GOOD + " -pix_fmt yuv420p",
    "h264.MTS": GOOD + " -pix_fmt yuv420p -f mpegts",
    "hevc.mov": HEVC + " -pix_fmt yuv420p",
    "vp9.webm": "-c:v libvpx-vp9 -crf 15 -b:v 0 -deadline realtime -cpu-used 8 -pix_fmt yuv420p",
    "av1.mkv": "-c:v libaom-av1 -crf 15 -usage realtime -cpu-used 8 -pix_fmt yuv420p",
    "mpeg4.avi": "-c:v mpeg4 -q:v 2",
    "raw.mjpeg": "-c:v mjpeg -q:v 2",
    "palette.gif": "-vf split[a][b];[a]palettegen[p];[b][p]paletteuse=dither=none",
    "rgb.mkv": "-c:v ffv1 -pix_fmt bgr0",
    "full-range.mp4": GOOD + " -vf scale=out_range=full -pix_fmt yuv420p -color_range pc",
    "bt709.mp4": GOOD + " -vf scale=out_color_matrix=bt709 -pix_fmt yuv420p -colorspace bt709",
    "10-bit.mp4": HEVC + " -pix_fmt yuv420p10le",
    "422.mov": GOOD + " -pix_fmt yuv422p",
    "variable-rate.mkv": GOOD + " -vf setpts=(N+N*N/8)/30/TB -fps_mode passthrough",
    "wide-pixels.mp4": GOOD + " -vf scale=300:300:flags=lanczos,setsar=4/3",
    "interlaced.ts": GOOD + " -vf setfield=tff -flags +ildct+ilme",
    "audio-first.mkv": "-f lavfi -i anullsrc -map 1:a -map 0:v -t 1 -c:a flac " + GOOD,
    "12:30 -é.mp4": GOOD,
    "no-extension": GOOD + " -f mp4",
}


def ffmpeg(*arguments):
    subprocess.run(ffmpeg_command(*arguments), check=True, stdin=subprocess.DEVNULL)


def assert_same(panorama, clean, frames, offset=(0, 0), tolerance=4.5):
    assert panorama.frames == clean.frames
    assert panorama.mask.shape == pytest.approx(clean.mask.shape, rel=0.06)
    points = scatter((120, 200)) + (250, 50)
    carried = panorama.to_frame(20, panorama.to_panorama(5, points + offset)) - offset
    assert np.abs(carried - clean.to_frame(20, clean.to_panorama(5, points))).max() < 1
    if offset == (0, 0):
        assert scenes.difference(panorama, 15, frames[15]) < tolerance


@pytest.mark.parametrize("name", FORMS)
def test_form(tmp_path, clip_frames, clip_panorama, name):
    path = write_clip(tmp_path / name, clip_frames, FORMS[name].split())
    assert_same(sp.stitch(path, crop=False), clip_panorama, clip_frames)


@pytest.mark.parametrize("matrix", ["bt709", "smpte170m"])
def test_the_colour_matrix_follows_the_tag(tmp_path, clip_frames, matrix):
    """The town is too grey to tell the matrices apart, so it is tinted."""
    green = [(frame * (0.2, 1, 0.2)).astype(np.uint8) for frame in clip_frames]
    encoding = f"{GOOD} -vf scale=out_color_matrix={matrix} -pix_fmt yuv444p -colorspace {matrix}"
    panorama = sp.stitch(write_clip(tmp_path / "green.mp4", green, encoding.split()))
    assert scenes.difference(panorama, 15, green[15]) < 3


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_rotation_tag(tmp_path, clip_frames, clip_panorama, degrees):
    stored = write_clip(tmp_path / "stored.mp4", (np.rot90(frame, -degrees // 90) for frame in clip_frames))
    ffmpeg("-display_rotation", degrees, "-i", stored, "-c", "copy", tmp_path / "tagged.mp4")
    assert_same(sp.stitch(tmp_path / "tagged.mp4", crop=False), clip_panorama, clip_frames)


def test_fields_taken_at_different_times_are_not_combed(tmp_path, clip_views, clip_frames, clip_panorama):
    woven = [frame.copy() for frame in clip_frames]
    for frame, camera in zip(woven, clip_views, strict=True):
        frame[1::2] = scenes.look(scenes.view(camera.yaw + 0.7))[1::2]
    path = write_clip(tmp_path / "fields.mts", woven, [*FORMS["interlaced.ts"].split(), "-f", "mpegts"])
    assert_same(sp.stitch(path, crop=False), clip_panorama, clip_frames, tolerance=5)


def test_odd_size(tmp_path, clip_frames, clip_panorama):
    odd = [frame[:299, :397] for frame in clip_frames]
    assert_same(
        sp.stitch(write_clip(tmp_path / "odd.webm", odd, FORMS["vp9.webm"].split()), crop=False), clip_panorama, odd
    )


def test_cover_art_first(tmp_path, clip, clip_frames, clip_panorama):
    Image.new("RGB", (640, 640), "red").save(tmp_path / "cover.jpg")
    streams = "-map 0 -map 1 -c copy -disposition:v:0 attached_pic".split()
    ffmpeg("-i", tmp_path / "cover.jpg", "-i", clip, *streams, tmp_path / "art.mp4")
    assert_same(sp.stitch(tmp_path / "art.mp4", crop=False), clip_panorama, clip_frames)


@pytest.mark.parametrize("bars", [(0, 50), (120, 0)])
def test_letterbox_bars(tmp_path, clip_frames, clip_panorama, bars):
    padded = (np.pad(frame, ((bars[1],) * 2, (bars[0],) * 2, (0, 0))) for frame in clip_frames)
    path = write_clip(tmp_path / "boxed.mp4", padded)
    panorama = sp.stitch(path, crop=False)
    assert_same(panorama, clip_panorama, clip_frames, bars)
    assert (panorama.image[panorama.mask].max(axis=1) < 12).mean() < 0.001
    assert np.array_equal(panorama.layout.render(path).image, panorama.image)


def test_a_night_sky_is_no_bar():
    night = np.full((300, 400), 16, np.uint8)
    night[120:280] = 150
    assert find_bars(night, 16, (0, 0)) == (0, 0)


def hdr(frame, transfer):
    """An ordinary frame as BT.2100 would carry it, with white at 203 cd/m²."""
    wide = [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]]
    light = 203 * (frame / 255) ** 2.4 @ np.transpose(wide)
    if transfer == "smpte2084":
        power = (light / 10000) ** (2610 / 16384)
        return ((3424 / 4096 + 2413 / 128 * power) / (1 + 2392 / 128 * power)) ** (2523 / 32)
    scene = light / 1000 * (light @ [0.2627, 0.678, 0.0593] / 1000 + 1e-9)[..., None] ** (-1 / 6)
    return np.where(
        scene < 1 / 12, np.sqrt(3 * scene), 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    )


@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67"])
def test_hdr_is_tone_mapped(tmp_path, clip_frames, clip_panorama, transfer):
    tags = "scale=out_color_matrix=bt2020,format=yuv420p10le,"
    tags += f"setparams=color_trc={transfer}:color_primaries=bt2020:colorspace=bt2020nc"
    signal = [np.rint(255 * hdr(frame, transfer)).astype(np.uint8) for frame in clip_frames]
    assert np.abs(signal[15] - clip_frames[15].astype(float)).mean() > 12
    path = write_clip(tmp_path / "hdr.mov", signal, [*HEVC.split(), "-vf", tags])
    assert_same(sp.stitch(path, crop=False), clip_panorama, clip_frames, tolerance=6.5)


def test_grey_video_stays_grey(tmp_path, clip_frames):
    path = write_clip(tmp_path / "grey.mkv", clip_frames, "-c:v ffv1 -pix_fmt gray".split())
    assert scenes.difference(sp.stitch(path), 15, clip_frames[15] @ [0.299, 0.587, 0.114]) < 2


@pytest.mark.parametrize("shape", [(6, 8), (7, 9)])
def test_conversion_matches_numpy(shape):
    random, half = np.random.default_rng(0), [(length + 1) // 2 for length in shape]
    planes = [random.integers(16, 235, size, np.uint8) for size in (shape, half, half)]
    y, x = np.indices(shape)
    cb, cr = (
        ndimage.map_coordinates(plane - 128.0, [y / 2 - 0.25, x / 2], order=1, mode="nearest") / 224
        for plane in planes[1:]
    )
    rgb = ((planes[0] - 16) / 219)[..., None] + np.dstack([1.5748 * cr, -0.1873 * cb - 0.4681 * cr, 1.8556 * cb])
    assert np.abs(to_rgb(planes, "tv, bt709", False) - (255 * rgb).clip(0, 255)).max() < 0.55


def test_start_and_end_select_a_part(clip, clip_frames):
    panorama = sp.stitch(clip, start=1 / 3, end=5 / 6)
    assert len(panorama.frames) == 15
    assert scenes.difference(panorama, 0, clip_frames[10]) < 4.5
    assert np.array_equal(panorama.layout.render(clip).image, panorama.image)
    with pytest.raises(sp.InputError, match="no frames after start=9"):
        sp.stitch(clip, start=9)


def test_clips_follow_each_other(tmp_path, clip_frames):
    parts = [write_clip(tmp_path / f"{start}.mp4", clip_frames[start : start + 15]) for start in (0, 15)]
    assert sp.stitch(parts).frames == list(range(30))


@pytest.mark.parametrize("name", ["cut.mp4", "cut.mkv", "cut.ts", "cut.avi"])
def test_a_truncated_video_gives_the_rest_and_a_warning(tmp_path, clip_frames, name):
    path = write_clip(tmp_path / name, clip_frames, [*H264, "-g", "5", "-movflags", "+faststart"])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 1])
    with pytest.warns(sp.StitchWarning, match=f"{name}: the video is damaged or cut short"):
        assert 10 < len(sp.stitch(path).frames) < 30


def test_a_video_without_its_index(tmp_path, clip):
    (tmp_path / "cut.mp4").write_bytes(clip.read_bytes()[:9000])
    with pytest.raises(sp.InputError, match="cut.mp4: the video has no index"):
        sp.stitch(tmp_path / "cut.mp4")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.mp4", "ffconcat version 1.0\nfile pan.ts\n"),
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\npan.ts\n#EXT-X-ENDLIST\n"),
    ],
)
def test_a_playlist_opens_nothing(tmp_path, clip, name, text):
    ffmpeg("-i", clip, "-c", "copy", tmp_path / "pan.ts")
    (tmp_path / name).write_text(text)
    with pytest.raises(sp.InputError, match=f"{name}: a playlist"):
        sp.stitch(tmp_path / name)


def test_a_frames_memory_is_used_again_only_when_no_plane_of_it_is_left():
    buffers = _buffers(64, np.dtype("u1"), spares=4)
    plane = next(buffers)[16:32].reshape(4, 4)
    plane[:] = 7
    for _ in range(5):
        next(buffers)[:] = 1
    assert (plane == 7).all()
    del plane
    assert [next(buffers)[20] for _ in range(3)].count(7) > 0
