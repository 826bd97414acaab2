"""What a user can read from a layout and what later releases must read too, as JSON values."""

import re

import numpy as np
from PIL import Image

# Shares of a frame's width and height, inside any letterbox bars.
PLACES = np.array([[0.05, 0.2], [0.5, 0.5], [0.9, 0.8]])


def geometry(panorama, truths):
    """The size and the frames. For each frame, where ``PLACES`` land, and where the nearest whole pixels lead back."""
    to_panorama, to_frame = [], []
    for index in panorama.frames:
        landed = panorama.to_panorama(index, PLACES * truths[index].shape[1::-1])
        to_panorama.append(landed)
        to_frame.append(panorama.to_frame(index, landed.round()))
    return {
        "shape": list(panorama.image.shape),
        "covered": int(panorama.mask.sum()),
        "frames": panorama.frames,
        "keyframes": panorama.keyframes,
        "dropped": {str(index): reason for index, reason in panorama.dropped.items()},
        "to_panorama": np.round(to_panorama, 3).tolist(),
        "to_frame": np.round(to_frame, 3).tolist(),
    }


def label_areas(layout, truths):
    """How many pixels each frame gives to a picture of labels, which the saved seams decide."""
    labels = layout.render([np.full(truth.shape[:2], i, np.uint8) for i, truth in enumerate(truths)], labels=True)
    return np.bincount(labels.image[labels.mask], minlength=len(truths)).tolist()


def gpano_tags(panorama, scratch):
    """The place on the sphere that a saved picture declares; empty for other projections."""
    panorama.save(scratch / "tagged.jpg")
    with Image.open(scratch / "tagged.jpg") as picture:
        xmp = picture.info.get("xmp", b"").decode()
    return {name: int(value) for name, value in re.findall(r"<GPano:(\w+)Pixels>(\d+)", xmp)}


def thumbnail(image):
    """The means of blocks of 4 x 4 pixels: small enough to store, and fine enough to show a shift of one pixel."""
    return np.asarray(Image.fromarray(image).reduce(4))
