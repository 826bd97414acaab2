"""Panoramas from video, photos or any stream of frames.

>>> import spwarp_stream as sp
>>> sp.stitch("sample_data/pan.mp4").save("panorama.jpg")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AlignmentError, InputError, LimitError, OptionError, OutputError, StitchError, StitchWarning
from .options import MeshWeights
from .scene.flaw import Flaw

if TYPE_CHECKING:
    from .api import stitch, stitch_all, stitch_rig, stream
    from .batch import BatchResult, stitch_many
    from .fitting import fit_warp
    from .panorama import Layout, Panorama
    from .scene.camera import Camera
    from .stitcher import Stitcher, Update
    from .wide_video import WideVideo

__version__ = "0.1.0"
__all__ = [
    "AlignmentError",
    "BatchResult",
    "Camera",
    "Flaw",
    "InputError",
    "Layout",
    "LimitError",
    "MeshWeights",
    "OptionError",
    "OutputError",
    "Panorama",
    "StitchError",
    "StitchWarning",
    "Stitcher",
    "Update",
    "WideVideo",
    "fit_warp",
    "stitch",
    "stitch_all",
    "stitch_many",
    "stitch_rig",
    "stream",
]

# Loaded on first use, since numba and scipy take a second to import.
_MODULES = {
    "BatchResult": "batch",
    "Camera": "scene.camera",
    "Layout": "panorama",
    "Panorama": "panorama",
    "Stitcher": "stitcher",
    "Update": "stitcher",
    "WideVideo": "wide_video",
    "fit_warp": "fitting",
    "stitch": "api",
    "stitch_all": "api",
    "stitch_many": "batch",
    "stitch_rig": "api",
    "stream": "api",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
