import signal
from collections import namedtuple

import hypothesis
import pytest
from PIL import Image

import spwarp_stream as sp
from spwarp_stream.cli import main
from tools.clips import write_clip

from . import scenes

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

Finished = namedtuple("Finished", "status out err")


@pytest.fixture(scope="session")
def photo_views():
    return scenes.pan(-22, 22, 3)


@pytest.fixture(scope="session")
def photos(photo_views):
    return scenes.frames(photo_views)


@pytest.fixture(scope="session")
def photo_panorama(photos):
    return sp.stitch(photos, crop=False)


@pytest.fixture(scope="session")
def clip_views():
    return scenes.pan(-20, 20, 30)


@pytest.fixture(scope="session")
def clip_frames(clip_views):
    return scenes.frames(clip_views)


@pytest.fixture(scope="session")
def clip_panorama(clip_frames):
    return sp.stitch(clip_frames, crop=False)


@pytest.fixture(scope="session")
def clip(tmp_path_factory, clip_frames):
    return write_clip(tmp_path_factory.mktemp("clip") / "pan.mp4", clip_frames)


@pytest.fixture
def folder(tmp_path, photos):
    path = tmp_path / "photos"
    path.mkdir()
    for number, photo in enumerate(photos, 1):
        Image.fromarray(photo).save(path / f"{number}.png", compress_level=1)
    return path


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main(list(map(str, words)))
        except SystemExit as stop:
            status = stop.code
        return Finished(status, *capsys.readouterr())

    return run
