"""What a new process loads and compiles."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import spwarp_stream
from spwarp_stream.render import crop

ROOT = Path(__file__).parents[2]
LAYERS = ["runtime", "io", "geometry", "features", "graph", "warps", "render"]


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=ROOT, env=os.environ | environment
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def imported(*arguments):
    return {
        line.split("|")[-1].strip().partition(".")[0]
        for line in python("-X", "importtime", *arguments).stderr.splitlines()
    }


@pytest.mark.parametrize("arguments", [("-c", "import spwarp_stream"), ("-m", "spwarp_stream", "--help")])
def test_import_and_help_are_light(arguments):
    assert imported(*arguments) & {"spwarp_stream", "numba", "scipy", "pyamg", "numpy"} == {"spwarp_stream"}


def test_stitching_uses_pyamg_and_never_opencv(clip, tmp_path):
    assert imported("-m", "spwarp_stream", clip, "-o", tmp_path / "a.jpg") & {"pyamg", "cv2"} == {"pyamg"}


def test_imports_point_down_the_layers():
    for height, layer in enumerate(LAYERS):
        for path in (Path(spwarp_stream.__file__).parent / layer).glob("*.py"):
            nodes = [
                node
                for node in ast.walk(ast.parse(path.read_text()))
                if isinstance(node, ast.ImportFrom) and node.level == 2
            ]
            assert {node.module.partition(".")[0] for node in nodes} <= {*LAYERS[:height], "errors", "options"}, path


def test_the_first_run_says_it_compiles_and_later_ones_compile_nothing(tmp_path, folder, clip):
    """The cache that this fills has bounds checks, so it also serves the tests that need them."""
    environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": "1"}
    assert python("-m", "spwarp_stream", folder, "-o", tmp_path / "a.jpg", **environment).stderr.count("compiling") == 1
    cached = {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.nb?")}
    assert (
        python("-m", "spwarp_stream", clip, "-o", tmp_path / "b.jpg", "--blend", "median", **environment).stderr == ""
    )
    assert " passed" in python("-m", "pytest", "-q", "tests/runtime/bounds_checked.py", **environment).stdout
    assert cached
    assert cached == {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.nb?")}


def test_kernels_work_where_no_cache_can_be_written(monkeypatch):
    def read_only(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.jit(cache=True)(crop._scan.function)
    monkeypatch.setattr(crop._scan, "_dispatcher", crop._scan.compile())
    assert crop.largest_rectangle(np.ones((2, 3), bool)) == (0, 0, 3, 2)
