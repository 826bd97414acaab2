import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from PIL import Image

from spwarp_stream.io import output
from tools.clips import write_clip

from . import scenes

COMMAND = [sys.executable, "-m", "spwarp_stream"]


def test_the_sample_clip(run):
    status, out, err = run(Path(__file__).parents[1] / "sample_data" / "pan.mp4", "-o", "a.jpg", "--preview", "p.png")
    assert (status, err) == (0, "")
    with Image.open("a.jpg") as picture, Image.open("p.png") as preview:
        assert f"{picture.width} x {picture.height} on a cylinder, from 4.0 s of video (120 frames)" in out
        assert picture.width > 2000 > preview.width > 900


def test_json_names_what_was_dropped(run, folder):
    name = "4 <img src=x onerror=alert(1)> & co.png"
    Image.fromarray(scenes.look(scenes.view(150))).save(folder / name)
    status, out, err = run(folder, "-o", "a.png", "--json")
    summary = json.loads(out)
    assert (status, summary["frames"], list(summary["dropped"])) == (0, 3, ["3"])
    assert name in summary["dropped"]["3"]
    assert err.count("\n") == 1


@pytest.mark.parametrize("form", ["folder", "pattern", "expanded"])
def test_running_twice_does_not_read_the_first_output(run, folder, form):
    saved = []
    for _ in range(2):
        inputs = {"folder": [folder], "pattern": [folder / "*.png"], "expanded": sorted(folder.iterdir())}[form]
        status, out, _ = run(*inputs, "-o", folder / "pano.png", "--json")
        assert (status, json.loads(out)["frames"], json.loads(out)["dropped"]) == (0, 3, {})
        saved.append((folder / "pano.png").read_bytes())
    assert saved[0] == saved[1]


def test_a_leading_dash(run, clip):
    Path("-pan.mp4").write_bytes(clip.read_bytes())
    assert run("-pan.mp4", "-o", "a.jpg", "-q", "--end", "0:00.8") == (0, "", "")


def test_layouts(run, folder):
    assert (
        run(folder, "-o", "a.png", "--save-layout", "rig")[0] == run(folder, "-o", "b.png", "--layout", "rig")[0] == 0
    )
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()
    Path("labels").mkdir()
    for number in range(3):
        Image.new("L", (400, 300), number + 1).convert("P").save(f"labels/{number}.png")
    assert run("labels", "-o", "c.png", "--layout", "rig", "--labels")[0] == 0
    with Image.open("c.png") as labels:
        assert np.unique(labels).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("missing.mp4 -o a.jpg", 1, "missing.mp4: no such file"),
        ("photos -o a.gif", 1, "a.gif: unknown extension"),
        ("photos -o nowhere/a.jpg", 1, "nowhere/a.jpg: cannot be written"),
        ("photos -o a.jpg --report photos", 1, "photos: cannot be written"),
        ("photos -o photos/../photos/2.png", 1, "2.png: is one of the inputs"),
        ("photos -o a.jpg --save-layout photos/1.png", 1, "1.png: is one of the inputs"),
        ("photos -o a.jpg --preview a.jpg", 1, "two outputs"),
        ("photos -o a.jpg --warp mush", 2, "--warp"),
        ("photos -o a.jpg --scale 0", 2, "scale must be"),
        ("photos -o a.jpg --scale 1e300", 2, "scale must be"),
        ("photos -o a.jpg --labels", 2, "needs --layout"),
        ("photos -o a.jpg --layout rig --scale 2", 2, "cannot be used with --layout"),
        ("-o a.jpg", 2, "INPUT"),
        ("- --batch", 2, "cannot be used with --batch"),
    ],
)
def test_mistakes_get_one_line_before_any_work(run, folder, monkeypatch, words, status, message):
    monkeypatch.delattr("spwarp_stream.pipeline.opening.Source")
    found, out, err = run(*words.split())
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert message in err


def test_a_picture_too_large_for_its_format_is_not_lost(run, folder, monkeypatch):
    monkeypatch.setitem(output._LONGEST_SIDE, "WEBP", 100)
    status, _, err = run(folder, "-o", "a.webp")
    assert status == 1
    assert "saved as a.webp.tif" in err
    assert Path("a.webp.tif").exists()


@pytest.mark.skipif(os.name != "posix", reason="needs a terminal and signals")
def test_a_terminal_gets_a_bar_and_ctrl_c_leaves_nothing_behind(tmp_path, clip_frames):
    import pty
    import termios

    clip = write_clip(tmp_path / "long.mp4", (clip_frames + clip_frames[::-1]) * 60, "-preset ultrafast".split())
    (tmp_path / "a.jpg").write_bytes(b"old")
    terminal, screen = pty.openpty()
    termios.tcsetwinsize(screen, (24, 80))
    with subprocess.Popen(
        [*COMMAND, clip, "-o", tmp_path / "a.jpg"], stderr=screen, env=os.environ | {"TMPDIR": str(tmp_path)}
    ) as process:
        os.close(screen)
        shown = b""
        while shown.count(b"/3600") < 3:
            shown += os.read(terminal, 4096)
        (decoder,) = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        while b"interrupted" not in shown:
            shown += os.read(terminal, 4096)
    os.close(terminal)
    assert process.returncode == 130
    assert b"Traceback" not in shown
    assert not decoder.is_running()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.jpg", "long.mp4"]
    assert (tmp_path / "a.jpg").read_bytes() == b"old"
