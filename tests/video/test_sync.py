"""Cameras given as files: pairing by time, and finding when each began."""

import json

import numpy as np
import pytest

import spwarp_stream as sp
from tools.rig_footage import Walker

from ..scenes import look, view
from .rigs import LEFT, RIGHT, SIZE, coat, decoded, frame_times, record, shot, sound_of, still

BABBLE = np.random.default_rng(1).standard_normal(8000 * 4) * 0.1


def heard(start, seconds, seed):
    own = np.random.default_rng(seed).standard_normal(round(8000 * seconds)) * 0.05
    return BABBLE[round(8000 * start) :][: len(own)] + own


def joined(run, *words):
    done = run("--rig", *words, "-o", "wide.mp4", "--json")
    assert done.status == 0, done.err
    return json.loads(done.out)


def test_sound_tells_the_offset_and_rates_may_differ(run, tmp_path):
    late = record(tmp_path / "right.mp4", shot(RIGHT, 40, start=1.3, rate=25), 25, heard(0.7, 1.6, 3))
    early = record(tmp_path / "left.mp4", shot(LEFT, 72, start=0.6), 30, heard(0, 2.4, 2))
    summary = joined(run, early, late)
    assert summary["offsets"] == pytest.approx([0, 0.7], abs=0.005)
    assert summary["offset_cues"] == [None, "sound"]
    assert summary["warnings"] == [f"{late} began 0.70 s after {early}, going by the sound; the part in common is used"]
    assert summary["frames"] in (47, 48, 49)
    assert np.diff(frame_times("wide.mp4")) == pytest.approx(1 / 30, abs=1e-4)
    # The walker goes on evenly from one camera into the other, and the sound is that of the same moments.
    steps = np.diff([np.nonzero(coat(image))[1].mean() for image in decoded("wide.mp4")[:30]])
    assert -3 < steps.min() < steps.max() < 22
    sound = sound_of("wide.mp4")
    assert len(sound) / 8000 == pytest.approx(summary["frames"] / 30, abs=0.05)
    assert np.correlate(BABBLE[:12000], sound[:4000]).argmax() / 8000 == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(("offset", "distance"), [(-0.8, 5), (0, 1)])
def test_a_passer_by_tells_the_offset_and_parallax_is_not_taken_for_one(run, tmp_path, offset, distance):
    """The sounds have nothing in common, so they must be passed over."""
    walker = Walker(distance, 0.5 * distance, 5)
    left = record(tmp_path / "left.mp4", shot(LEFT, 66, walker), sound=heard(0, 2, 2))
    right = record(
        tmp_path / "right.mp4", shot(RIGHT, 50 - round(24 * offset), walker, offset, 24), 24, heard(2, 2, 3)[::-1]
    )
    summary = joined(run, left, right, "--end", "0.3")
    assert summary["offsets"] == pytest.approx([0, offset], abs=0.04 if offset else 0)


def test_the_rigs_own_motion_tells_the_offset(tmp_path):
    def turning(side, start):
        times = start + np.arange(66) / 30
        yaws, pitches = 9 * times + np.sin(5 * times) + 0.6 * np.sin(8.3 * times**1.2), 3 + np.sin(3 * times**2)
        return [look(view(yaw + 16 * side, pitch, size=SIZE)) for yaw, pitch in zip(yaws, pitches, strict=True)]

    files = [record(tmp_path / "a.mp4", turning(-1, 0)), record(tmp_path / "b.mp4", turning(1, 0.5))]
    with pytest.warns(sp.StitchWarning, match=r"b.mp4 began 0.(49|50|51) s after .*a.mp4, going by the motion"):
        assert len(list(sp.stitch_rig(files, end=0.8))) in (8, 9, 10)


def test_with_no_cue_files_begin_together_and_a_long_rest_is_reported(run, tmp_path):
    record(tmp_path / "a.mp4", still(LEFT, 40)), record(tmp_path / "b.mp4", still(RIGHT, 5), 15)
    done = run("--rig", "a.mp4", "b.mp4", "--save-layout", "rig.layout")
    assert "10 frames from 2 cameras" in done.out
    assert "b.mp4 is taken to begin with a.mp4" in done.out
    assert "b.mp4 ends first, so the last 1.0 s of a.mp4 are left out" in done.err
    assert run("a.mp4", "b.mp4", "--layout", "rig.layout", "-o", "again.mp4").status == 0
    assert decoded("again.mp4").shape == decoded(done.out.partition(":")[0]).shape
    assert "no time in common" in run("--rig", "a.mp4", "b.mp4", "--start", "1").err
