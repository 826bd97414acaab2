import json
import os
import shutil
import signal
import threading
import time

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from PIL import Image

import spwarp_stream as sp
from spwarp_stream.cli import main
from tools.clips import write_clip


def test_a_batch_goes_on_past_failures_and_resumes(tmp_path, clip, folder, capsys):
    (tmp_path / "bad.mp4").write_bytes(b"words")
    words = [
        *map(str, (tmp_path / "bad.mp4", clip, tmp_path / "missing.mov", folder)),
        "--batch",
        "-o",
        str(tmp_path / "out"),
        "--suffix",
        "png",
    ]
    assert main([*words, "--json"]) == 1
    out, err = capsys.readouterr()
    assert [result["status"] for result in json.loads(out)["results"]] == ["failed", "done", "failed", "done"]
    assert "missing.mov: no such file" in err
    with Image.open(tmp_path / "out" / "pan.png") as saved:
        assert np.array_equal(saved, sp.stitch(clip).image)
    (tmp_path / "out" / "photos.png").unlink()
    assert main(words) == 1
    assert "1 done, 1 skipped, 2 failed" in capsys.readouterr().out


def test_inputs_of_one_name_get_different_outputs(tmp_path):
    results = sp.stitch_many(
        [tmp_path / name for name in ("a/pan.mp4", "b/pan.mp4", "a/x.mp4", "a/x.mov", "a/y.mp4")], tmp_path, jobs=1
    )
    assert [result.output.name for result in results] == [
        "a-pan.mp4.jpg",
        "b-pan.mp4.jpg",
        "x.mp4.jpg",
        "x.mov.jpg",
        "y.jpg",
    ]


def kill_when_decoding(candidates, killed):
    """Kill the first of some child processes that is seen running ffmpeg."""
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        for process in candidates():
            try:
                if any("ffmpeg" in child.name() for child in process.children()):
                    os.kill(process.pid, signal.SIGKILL)
                    return killed.append(process.pid)
            except psutil.NoSuchProcess:
                continue
        time.sleep(0.002)


def run_with_a_killing(tmp_path, clip, candidates, **settings):
    clips, killed = [shutil.copy(clip, tmp_path / f"{number}.mp4") for number in range(4)], []
    killer = threading.Thread(target=kill_when_decoding, args=(candidates, killed), daemon=True)
    killer.start()
    results = sp.stitch_many(clips, tmp_path / "out", **settings)
    assert killed
    return results


def test_a_dead_process_fails_only_its_own_input(tmp_path, clip):
    results = run_with_a_killing(tmp_path, clip, psutil.Process().children, jobs=2)
    assert sorted(result.status for result in results) == ["done", "done", "done", "failed"]


def test_a_cluster_finishes_though_a_worker_is_killed(tmp_path, clip):
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        results = run_with_a_killing(tmp_path, clip, lambda: workers, scheduler=cluster.scheduler_address)
    assert [result.status for result in results] == ["done"] * 4
    assert len({result.output.read_bytes() for result in results}) == 1


def test_bad_settings_stop_the_batch_before_it_starts(tmp_path, clip):
    with pytest.raises(sp.OutputError, match="unknown extension"):
        sp.stitch_many([clip], tmp_path, suffix=".gif")
    with pytest.raises(sp.OptionError, match="jobs"):
        sp.stitch_many([clip], tmp_path, jobs=0)
    assert list(tmp_path.iterdir()) == []


def test_a_later_batch_tells_another_clip_of_the_same_name_from_one_that_moved(tmp_path, clip, clip_frames):
    for day in ("monday", "tuesday", "moved"):
        (tmp_path / day).mkdir()
        shutil.copy(clip, tmp_path / day / "pan.mp4")
    write_clip(tmp_path / "tuesday/pan.mp4", clip_frames[::-1])
    results = [
        sp.stitch_many([tmp_path / day / "pan.mp4"], tmp_path / "out")[0]
        for day in ("monday", "tuesday", "moved", "tuesday")
    ]
    assert [(result.status, result.output.name) for result in results] == [
        ("done", "pan.jpg"),
        ("done", "pan_2.jpg"),
        ("skipped", "pan.jpg"),
        ("skipped", "pan_2.jpg"),
    ]


def test_a_folder_of_clips_is_one_input_for_each(tmp_path, clip, photo_panorama):
    for folder in ("clips", "out"):
        (tmp_path / folder).mkdir()
    for name in ("a", "b"):
        shutil.copy(clip, tmp_path / f"clips/{name}.mp4")
        photo_panorama.save(tmp_path / f"out/{name}.jpg")
    (tmp_path / "notes.txt").touch()
    results = sp.stitch_many(str(tmp_path / "*"), tmp_path / "out")
    assert [(result.source, result.status) for result in results] == [
        (str(tmp_path / "clips" / name), "skipped") for name in ("a.mp4", "b.mp4")
    ]
