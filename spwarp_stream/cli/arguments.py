"""The command's flags. Their defaults are those of ``Options``."""

import argparse
import math
import os
import re
from collections.abc import Sequence
from dataclasses import fields
from itertools import takewhile
from typing import Any, NoReturn, get_args

from .. import __version__
from ..errors import OptionError
from ..options import Blend, Channels, Interpolation, LensKind, MotionKind, Options, Projection, Saving, Subjects, Warp

_LAYOUT_KEEPS = {"blend", "threads"}
_CROP_BY_WARP, _CROP_TO_BOX = "--crop=warp", "--crop=LEFT,TOP,RIGHT,BOTTOM"
_NUMBER = r"\s*[-+]?(\d+\.?\d*|\.\d+)\s*"
_NUMBERS = re.compile(f"{_NUMBER}(,{_NUMBER})*")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def seconds(text: str) -> float:
    """From ``90``, ``1:30`` or ``0:01:30``."""
    parts = [float(part) for part in text.split(":")]
    if len(parts) > 3 or not all(map(math.isfinite, parts)):
        raise ValueError(text)
    return sum(part * 60**place for place, part in enumerate(reversed(parts)))


def numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


class _AddPart(argparse.Action):
    """Gathers each ``INDEX:BOX`` and ``INDEX:FILE`` into the option's dictionary."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        if not (parts := re.fullmatch(r"(\d+)[:=](.+)", values, re.DOTALL)):
            raise argparse.ArgumentError(self, f"{values!r} is not INDEX:LEFT,TOP,RIGHT,BOTTOM or INDEX:MASK_FILE")
        part = numbers(parts[2]) if _NUMBERS.fullmatch(parts[2]) else parts[2]
        vars(namespace).setdefault(self.dest, {}).setdefault(int(parts[1]), []).append(part)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="spwarp-stream",
        usage="%(prog)s INPUT... [-o OUTPUT] [options]",
        description="Make a panorama from a video, a folder of photos, or photos.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help="videos, photos, folders, patterns such as '*.jpg', or - for a piped video",
    )
    add(
        "-o",
        "--output",
        help="a .jpg, .png, .webp, .tif or .html picture; a .pto project for Hugin; an .mp4, .mov, .mkv or .webm "
        "video, in which the clip plays on its panorama; or with --batch a folder (default: named after the input)",
    )
    add("--all", action="store_true", help="save every scene of the input, as OUTPUT-1, OUTPUT-2 and so on")
    add("--rig", action="store_true", help="join videos from cameras that are fixed to each other into one wide video")
    add("--compile", action="store_true", help="compile all that any input may need, as when building a container")
    add("--version", action="version", version=f"%(prog)s {__version__}")

    group = parser.add_argument_group("stitching")

    def option(name: str, text: str, **settings: Any) -> None:
        default = getattr(Options, name.replace("-", "_"))
        shown = "" if default is None else f" (default: {default})"
        group.add_argument(f"--{name}", default=argparse.SUPPRESS, help=text + shown, **settings)

    option(
        "motion",
        "how the view moves: pass is a train or a belt, scroll a screen",
        choices=("auto", *get_args(MotionKind)),
    )
    option("subjects", "what moves appears once, not at all, or along its path", choices=get_args(Subjects))
    option("lens", "the kind of lens", choices=get_args(LensKind))
    option("warp", "how frames are bent to fit", choices=get_args(Warp))
    option("projection", "the surface that holds the picture", choices=get_args(Projection))
    option("rotate", "turn the view right, up and clockwise, in degrees", type=numbers, metavar="YAW,PITCH,ROLL")
    option("upright", "make verticals vertical and parallel", action=argparse.BooleanOptionalAction)
    option("reference", "the frame whose perspective is kept", type=int, metavar="INDEX")
    option("lines", "use straight lines as well as points", action=argparse.BooleanOptionalAction)
    option("weights", "the balance of the mesh energy", choices=("default", "paper"))
    option("blend", "median removes what moves", choices=get_args(Blend))
    option("interpolation", "bilinear is softer, and faster", choices=get_args(Interpolation))
    option("exposure", "even out brightness and shading", action=argparse.BooleanOptionalAction)
    option("denoise", "merge the frames that see a place", action=argparse.BooleanOptionalAction)
    option("crop", "to the largest filled rectangle", action=argparse.BooleanOptionalAction)
    # A flag of its own, since a plain --crop must not take the input after it for its value.
    group.add_argument(
        _CROP_BY_WARP,
        dest="crop",
        action="store_const",
        const="warp",
        default=argparse.SUPPRESS,
        help="bend the outline into a rectangle instead",
    )
    group.add_argument(
        _CROP_TO_BOX,
        dest="crop",
        type=numbers,
        metavar="",
        default=argparse.SUPPRESS,
        help="to this box of the picture that --no-crop gives",
    )
    option("fill", "make up what no frame saw", action=argparse.BooleanOptionalAction)
    part = "INDEX:LEFT,TOP,RIGHT,BOTTOM"
    option("keep", "show this part of this frame; INDEX:FILE gives a mask", action=_AddPart, metavar=part)
    option("avoid", "take this part of this frame from any other frame", action=_AddPart, metavar=part)
    option("positions", "roughly where each photo lies: a CSV, a TileConfiguration.txt, or gps", metavar="FILE")
    option("scale", "the output's size, as a factor", type=float, metavar="FACTOR")
    option("mask", "a picture that is black where frames are to be ignored", metavar="FILE")
    option("channels", "the order of arrays that a saved layout expects in Python", choices=get_args(Channels))
    option("start", "where to begin in a video, as seconds or m:s", type=seconds, metavar="TIME")
    option("end", "where to stop", type=seconds, metavar="TIME")
    option("max-megapixels", "the largest canvas; a frame may have a quarter of it", type=float, metavar="MP")
    option("threads", "how many to use (default: one per core)", type=int, metavar="N")

    add = parser.add_argument_group("saving").add_argument
    add("--quality", type=int, metavar="1..100", help="of a JPEG or a WebP")
    add("--metadata", action="store_true", help="keep the tags of the camera, the lens and the location")
    add("--layers", action="store_true", help="add each keyframe to a TIFF as a positioned layer")

    add = parser.add_argument_group("layouts").add_argument
    add("--save-layout", metavar="FILE", help="also save the geometry")
    add("--layout", metavar="FILE", help="render the input through saved geometry, without matching")
    add("--labels", action="store_true", help="with --layout: copy the nearest pixel and blend nothing")

    add = parser.add_argument_group("seeing what happened").add_argument
    add("--report", metavar="FILE.html", help="write a page that rings the flaws, and gives the flags that mend them")
    add("--preview", metavar="FILE", help="keep a small picture up to date while reading")
    add("--json", action="store_true", help="print the summary as JSON")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")

    add = parser.add_argument_group("many inputs").add_argument
    add("--batch", action="store_true", help="one panorama per input; existing ones are skipped")
    add("--suffix", metavar=".EXT", help="the outputs' extension (default: .jpg)")
    add("--jobs", type=int, metavar="N", help="local processes (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    return parser


def _with_values_joined(words: list[str]) -> list[str]:
    """Values that argparse would misread: those of ``--crop``, which may have none, and negative angles."""
    left = [part for word in words for part in (word.split("=", 1) if word.startswith("--crop=") else [word])]
    joined = []
    while left and left[0] != "--":
        word = left.pop(0)
        count = {"--crop": 4, "--rotate": 3}.get(word, 0)
        values = list(takewhile(lambda each: _NUMBERS.fullmatch(each) and not os.path.exists(each), left[:count]))
        values = values[:1] if values and "," in values[0] else values
        if word == "--crop" and left[:1] == ["warp"] and (_CROP_BY_WARP in words or not os.path.exists("warp")):
            word, values = _CROP_BY_WARP, ["warp"]
        elif word == "--crop" and values:
            joined += [_CROP_TO_BOX]
            word = " " + ",".join(values)  # the space keeps a minus from making it a flag
        elif word == "--crop" and left and f"--crop={left[0]}" in words:
            word, values = f"--crop={left[0]}", left[:1]
        elif values:
            word = f"{word}={','.join(values)}"
        del left[: len(values)]
        joined.append(word)
    return joined + left


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The flags, with the stitching options that were given as the dictionary ``options``."""
    parser = _parser()

    def is_dashed_file(word: str) -> bool:
        return word.startswith("-") and word not in parser._option_string_actions and os.path.exists(word)

    words = [os.path.join(os.curdir, word) if is_dashed_file(word) else word for word in argv]
    words = _with_values_joined(words)
    arguments = parser.parse_args(words) if "--" in words else parser.parse_intermixed_args(words)
    if not (arguments.inputs or arguments.compile):
        parser.error("the following arguments are required: INPUT")
    if arguments.inputs and arguments.compile:
        parser.error("--compile takes no input")
    arguments.options = {
        field.name: vars(arguments).pop(field.name) for field in fields(Options) if field.name in arguments
    }
    given = {name for name, value in vars(arguments).items() if value is not None and value is not False}
    for mode, needs, excludes in (
        ("all", set(), {"batch", "layout", "reference"}),
        ("rig", set(), {"all", "batch", "labels", "report", "preview", "motion", "subjects", "blend", "denoise"}),
        ("rig", set(), {"fill", "keep", "avoid", "positions"}),
        ("batch", {"suffix", "jobs", "scheduler"}, {"save_layout", "layout", "report", "preview"}),
        ("layout", {"labels"}, {"save_layout", "report", "preview", *(arguments.options.keys() - _LAYOUT_KEEPS)}),
    ):
        for name in sorted(excludes & (given | arguments.options.keys()) if mode in given else needs & given):
            parser.error(f"--{name.replace('_', '-')} {'cannot be used with' if mode in given else 'needs'} --{mode}")
    if arguments.rig and len(arguments.inputs) < 2:
        parser.error("--rig needs a video from each of two or more cameras")
    if arguments.batch and "-" in arguments.inputs:
        parser.error("standard input cannot be used with --batch")
    try:
        Options.parse(arguments.options)
        arguments.saving = Saving(arguments.quality, arguments.metadata, arguments.layers)
    except OptionError as error:
        parser.error(str(error))
    return arguments
