"""The sound of a wide video: the right track, in step with the picture, and never at the picture's cost."""

from contextlib import closing

import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.io.encoding import TimedImage, write_video
from spwarp_stream.io.excerpts import read_sound
from spwarp_stream.options import Options
from spwarp_stream.runtime.workers import Workers
from spwarp_stream.video.clips import Clip

from .rigs import decoded, description, ffmpeg, frame_times, sound_of

RATE, FRAMES, FLASH_FRAME = 8000, 40, 25  # samples a second; frames, of which there are 25 a second
AMBISONIC = "-af pan=4c|c0=c0|c1=c0|c2=c0|c3=c0,channelmap=channel_layout=AMBI0+AMBI1+AMBI2+AMBI3"


def clapper(path, encoding, picture_delay=0.0):
    """A clip in which a flash and a tone begin together, 1 s after the first frame."""
    picture = f"color=black:64x48:25:d={FRAMES / 25},negate=enable='eq(n,{FLASH_FRAME})'"
    tone = f"aevalsrc='gte(t,{1 + picture_delay})*0.8*sin(3000*t)':d=2:s=48000"
    inputs = "-itsoffset", picture_delay, "-f", "lavfi", "-i", picture, "-f", "lavfi", "-i", tone
    assert not ffmpeg(*inputs, "-fps_mode", "passthrough", *encoding.split(), path).returncode
    return path


def undecodable(path):
    """Its ALAC track is relabelled as Apple's spatial sound."""
    data, _, index = path.read_bytes().rpartition(b"moov")
    path.write_bytes(data + b"moov" + index.replace(b"alac", b"apac"))
    return path


def copied(source, path, start=None):
    with closing(Clip(source, Options(start=start))) as clip, closing(Workers(1)) as workers:
        images = (TimedImage(frame.decode(), time) for frame, time in clip.frames(workers))
        write_video(path, images, clip.interval, clip.sound, 1)
    return path


def onset(samples):
    return np.flatnonzero(np.abs(samples) > 0.2)[0] / RATE


def tone_after_flash(path):
    return onset(sound_of(path)) - frame_times(path)[decoded(path).mean(axis=(1, 2, 3)).argmax()]


@pytest.mark.parametrize("start", [None, 0.6])
@pytest.mark.parametrize(
    ("name", "encoding", "picture_delay"),
    [
        ("a.mts", "-c:v libx264 -c:a ac3", 0.4),
        ("a.mts", "-c:v libx264 -c:a ac3", -0.4),
        ("a.mpg", "-c:v mpeg2video -bf 2", 0.4),
        ("a.mkv", "-c:v libx264 -c:a aac", 0.4),
        ("a.mkv", f"-c:v libx264 {AMBISONIC} -c:a libopus -mapping_family 2", 0),
        ("a.mp4", "-c:v libx264 -c:a aac", 0.4),
        ("a.avi", "-c:v libx264 -c:a pcm_s16le", 0),
    ],
)
def test_sound_stays_in_step(tmp_path, name, encoding, picture_delay, start):
    source = clapper(tmp_path / name, encoding, picture_delay)
    assert tone_after_flash(copied(source, tmp_path / "wide.mp4", start)) == pytest.approx(0, abs=0.02)


def test_a_track_that_cannot_be_decoded_gives_way_to_the_next(tmp_path):
    source = undecodable(clapper(tmp_path / "a.mov", "-map 0 -map 1 -map 1 -c:a:0 alac -c:a:1 aac"))
    assert tone_after_flash(copied(source, tmp_path / "wide.mp4")) == pytest.approx(0, abs=0.02)
    with closing(Clip(source, Options())) as clip:
        assert onset(read_sound(clip.sound, 2, RATE)) == pytest.approx(1, abs=0.02)


def test_the_default_track_is_heard(tmp_path):
    tracks = "-map 0 -map 1 -map 1 -filter:a:0 volume=0 -disposition:a:0 0 -disposition:a:1 default"
    assert np.abs(sound_of(copied(clapper(tmp_path / "a.mkv", tracks), tmp_path / "wide.mp4"))).max() > 0.5


def test_sound_that_ends_before_the_start_costs_no_frame(tmp_path):
    source = clapper(tmp_path / "a.mp4", "-af atrim=end=0.2")
    assert len(decoded(copied(source, tmp_path / "wide.mp4", start=1.2))) == 10


def test_with_no_usable_track_the_video_is_silent_and_says_so(tmp_path):
    source = undecodable(clapper(tmp_path / "a.mov", "-c:a alac"))
    with pytest.warns(sp.StitchWarning, match=r"a.mov: its sound cannot be used \(.*apac.*wide.mp4 is silent"):
        wide = copied(source, tmp_path / "wide.mp4")
    assert len(decoded(wide)) == FRAMES
    assert "Audio" not in description(wide)
    assert set(tmp_path.iterdir()) == {source, wide}
