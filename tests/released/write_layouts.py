"""Write each case's layout, and beside it what this release reads from its own panorama.

The files in ``layouts/`` come from release 0.1.0 and stand for those that users have, so they are never written
again. To add a case, copy this folder into ``tests/`` of a checkout of commit 4db932e, and there run

    python -m tests.released.write_layouts
"""

import json
import tempfile
from pathlib import Path

import spwarp_stream as sp

from . import readings
from .cases import CASES, FOLDER


def write(name, scratch):
    case = CASES[name](scratch)
    panorama = sp.stitch(case.source, **case.options)
    panorama.layout.save(FOLDER / f"{name}.layout")
    record = readings.geometry(panorama, case.truths) | {
        "label_areas": readings.label_areas(panorama.layout, case.truths),
        "gpano": readings.gpano_tags(panorama, scratch),
    }
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    (FOLDER / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    for name in CASES:
        if not (FOLDER / f"{name}.layout").exists():
            with tempfile.TemporaryDirectory() as scratch:
                write(name, Path(scratch))
