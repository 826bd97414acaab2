"""Rigs in the town, and what to measure in their videos."""

import re
import subprocess
from functools import cache

import cv2
import numpy as np

from tools.clips import ffmpeg_command, write_clip
from tools.rig_footage import Walker, film

from ..scenes import TOWN, look, view

SIZE = 320, 240
LEFT, RIGHT = view(-16, size=SIZE, position=(-0.05, 0, 0)), view(16, roll=2, size=SIZE, position=(0.05, 0, 0))
WALKER = Walker(distance=5, reach=3, period=6)


@cache
def backdrop(camera):
    return TOWN.render(camera) if any(camera.position) else look(camera)


def shot(camera, count, walker=WALKER, start=0.0, rate=30):
    return list(film(backdrop(camera), camera, walker, start + np.arange(count) / rate, seed=round(camera.yaw) % 99))


def still(camera, count):
    return [backdrop(camera)] * count


def record(path, frames, rate=30, sound=None):
    """``sound`` is at 8 kHz."""
    more = []
    if sound is not None:
        np.asarray(sound, "<f4").tofile(raw := path.with_suffix(".raw"))
        more = ["-f", "f32le", "-ar", "8000", "-i", str(raw)]
    return write_clip(path, frames, [*more, "-pix_fmt", "yuv420p", "-crf", "18", "-preset", "ultrafast"], rate)


def coat(image):
    return np.minimum(image[..., 0], image[..., 2]).astype(int) - image[..., 1] > 90


def smooth(image):
    return cv2.GaussianBlur(image.astype(np.float32), (0, 0), 3)


def flicker(images):
    """The most that the scene changes between two frames, in grey levels, away from the walker's columns."""
    changes = []
    for one, other in zip(images, images[1:], strict=False):
        near = np.convolve((coat(one) | coat(other)).any(axis=0), np.ones(51), "same") > 0
        changes.append(np.percentile(np.abs(smooth(one) - smooth(other))[:, ~near], 99.5))
    return max(changes)


def misfit(image, wanted):
    """Pixels by which most corners of one picture lie off in the other, once a zoom is undone."""
    a, b = (cv2.cvtColor(each, cv2.COLOR_RGB2GRAY) for each in (wanted, image))
    sift = cv2.SIFT_create(800)
    (p, d), (q, e) = sift.detectAndCompute(a, None), sift.detectAndCompute(b, None)
    pairs = [m for m, n in cv2.BFMatcher().knnMatch(d, e, 2) if m.distance < 0.5 * n.distance]
    p, q = np.array([(p[m.queryIdx].pt, q[m.trainIdx].pt) for m in pairs]).swapaxes(0, 1)
    matrix = cv2.estimateAffinePartial2D(p.copy(), q.copy())[0]
    return np.percentile(np.linalg.norm(p @ matrix[:, :2].T + matrix[:, 2] - q, axis=1), 85)


def ffmpeg(*arguments):
    return subprocess.run(ffmpeg_command("-nostdin", *arguments), capture_output=True, check=False)


def description(path):
    return ffmpeg("-v", "info", "-i", path).stderr.decode()


def decoded(path):
    width, height = map(int, re.search(r", (\d+)x(\d+)", description(path)).groups())
    data = ffmpeg("-i", path, "-fps_mode", "passthrough", "-f", "rawvideo", "-pix_fmt", "rgb24", "-").stdout
    return np.frombuffer(data, np.uint8).reshape(-1, height, width, 3)


def frame_times(path):
    log = ffmpeg("-v", "info", "-i", path, "-vf", "showinfo", "-f", "null", "-").stderr.decode()
    return np.array(re.findall(r"pts_time:([-\d.]+)", log), float)


def sound_of(path):
    return np.frombuffer(ffmpeg("-i", path, "-ac", "1", "-ar", "8000", "-f", "f32le", "-").stdout, "<f4")
