"""Write each case's layout, and beside it what this release reads, renders and plays from it.

The files in ``layouts/`` come from commit 651ae40 and stand for those that users have, so they are never written
again. To add a case, copy ``tests/released`` into ``tests/`` of a checkout of that commit, and there run

    python -m tests.released.at_651ae40.write_layouts
"""

import json

from PIL import Image

import spwarp_stream as sp

from .. import readings
from .cases import FOLDER, MAKERS, PLAYED, case


def write_thumbnail(image, name):
    Image.fromarray(readings.thumbnail(image)).save(FOLDER / f"{name}.png", optimize=True)


def write(name):
    frames, options, cameras = case(name).frames, case(name).options, case(name).cameras
    if cameras:
        with sp.stitch_rig(cameras, **options) as video:
            panorama = video.layout.render(frames)
    else:
        panorama = sp.stitch(frames, **options)
    panorama.layout.save(FOLDER / f"{name}.layout")
    record = readings.geometry(panorama, frames) | {
        "motion": panorama.motion,
        "label_areas": readings.label_areas(panorama.layout, frames),
    }
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    (FOLDER / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
    write_thumbnail(panorama.image, name)
    if name in PLAYED:
        *_, last = panorama.layout.play(case(name).to_play)
        write_thumbnail(last, f"{name}-played")


if __name__ == "__main__":
    for name in MAKERS:
        if not (FOLDER / f"{name}.layout").exists():
            write(name)
