"""Videos with several tracks, late frames and open groups of pictures, as phones and camcorders write them."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from spwarp_stream.io.complaints import first_sign_of_damage
from spwarp_stream.io.probe import SoundTrack, probe
from spwarp_stream.io.standard_input import StandardInput
from tools.clips import write_clip

from .test_awkward_video import frames_of
from .test_video import ffmpeg


@pytest.mark.parametrize("footage_is_default", ["default", "0"])
def test_a_larger_track_of_stills_is_passed_over(tmp_path, clip, footage_is_default):
    stills = "-filter_complex", r"[0:v]select=not(mod(n\,20)),scale=600:450[stills]", "-map", "[stills]", "-map", "0:v"
    marks = "-disposition:v:0", "default", "-disposition:v:1", footage_is_default
    ffmpeg("-i", clip, *stills, "-c:v:1", "copy", "-fps_mode", "passthrough", *marks, tmp_path / "a.mp4")
    assert len(frames_of(tmp_path / "a.mp4")) == 30


@pytest.mark.parametrize(
    "encoding",
    [
        "libx264 -preset fast -x264-params open-gop=1:keyint=8:scenecut=0:bframes=3:b-adapt=0",
        "libx265 -preset ultrafast -x265-params open-gop=1:keyint=8:log-level=none",
    ],
)
def test_a_start_in_an_open_group_of_pictures_is_no_damage(tmp_path, clip_frames, encoding):
    small = [frame[:96, :128] for frame in clip_frames]
    path = write_clip(tmp_path / "a.mp4", small, ["-pix_fmt", "yuv420p", "-c:v", *encoding.split()])
    whole = frames_of(path)
    # Frame 15 refers to keyframe 16, on which the seek lands, and to a frame before that.
    for wanted, first in ((9, 9), (15, 16), (18, 18)):
        part = frames_of(path, start=wanted / 30)
        assert np.array_equal([frame.luma for frame in part], [frame.luma for frame in whole[first:]])


def test_only_complaints_of_the_picture_are_damage(clip):
    info = replace(probe(clip), sound_tracks=(SoundTrack(1, "mp3", 0, False),))
    of_sound, missing = b"[mp3float @ 0x1] Header missing\n", b"[h264 @ 0x2] Missing reference picture, default is 0\n"
    broken = b"[h264 @ 0x2] error while decoding MB 3 4\n"
    assert first_sign_of_damage([of_sound, missing, broken], info, has_sought=False) == missing
    assert first_sign_of_damage([of_sound, missing, broken], info, has_sought=True) == broken


def test_a_pipe_is_probed_as_far_as_its_first_frame(tmp_path, clip_frames, monkeypatch):
    encoding = "-c:v libx264 -pix_fmt yuv420p -colorspace bt709 -moov_size 600000".split()
    path = write_clip(tmp_path / "a.mp4", clip_frames[:3], encoding)
    path.write_bytes(path.read_bytes().replace(b"colr", b"free"))  # now only the frames tell their colours
    with path.open("rb") as file:
        monkeypatch.setattr(sys, "stdin", file)
        piped = StandardInput()
        try:
            assert "bt709" in piped.probe().colour
        finally:
            piped.close()
