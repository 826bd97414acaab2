"""What a new process loads and compiles."""

import ast
import contextlib
import gc
import os
import shutil
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import numba
import numpy as np
import pytest

from spwarp_stream.render import crop
from spwarp_stream.runtime import jit, numba_internals
from spwarp_stream.runtime.garbage_collection import gc_paused

ROOT = Path(__file__).parents[2]
LAYERS = "runtime imaging io geometry features scene tracking mapping warps render segmentation scans".split()
LAYERS += ["pipeline", "video"]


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


def own_imports(path):
    """The modules and packages at the library's top level that a file imports from, in any form of import."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("spwarp_stream.")}


def test_imports_point_down_the_layers():
    assert {path.parent.name for path in ROOT.glob("spwarp_stream/*/__init__.py")} == {*LAYERS, "cli"}
    assert "stitcher" in own_imports(ROOT / "spwarp_stream/__init__.py")
    for height, layer in enumerate(LAYERS):
        for path in ROOT.glob(f"spwarp_stream/{layer}/**/*.py"):
            assert own_imports(path) <= {*LAYERS[: height + 1], "errors", "options"}, path


def test_the_first_run_compiles_what_a_pan_needs_and_the_flag_the_rest(tmp_path, folder, clip):
    """The cache that this fills has bounds checks, so it also serves the tests that need them."""
    environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": "1"}

    def command(*words):
        return python("-m", "spwarp_stream", *words, **environment)

    def cached():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.nb?")}

    assert command(folder, "-o", tmp_path / "a.jpg").stderr.count("compiling") == 1
    common = cached()
    assert command(clip, "-o", tmp_path / "b.jpg", "--blend", "median").stderr == ""
    assert cached() == common != {}
    assert "compiled and cached" in command("--compile").stderr
    everything = cached()
    assert everything.items() > common.items()
    assert command(clip, "-o", tmp_path / "c.mp4").stderr == ""
    assert " passed" in python("-m", "pytest", "-q", "tests/runtime/bounds_checked.py", **environment).stdout
    assert cached() == everything


def test_another_process_fills_the_cache(tmp_path):
    code = (
        "from spwarp_stream.render import crop; from spwarp_stream.runtime import compiling; import time\n"
        "compiling._spare_cores = lambda: 1\n"
        "compilation = compiling.Compilation([crop._largest_rectangle])\n"
        "while compilation._waiting and compilation._processes[0].poll() is None: time.sleep(0.01)\n"
        "compilation.finish(); compilation.close()\n"
        "print(crop._largest_rectangle._dispatcher)"
    )
    assert python("-c", code, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "None\n"
    assert len(list(tmp_path.rglob("*largest_rectangle*.nbc"))) == 1


def test_compiling_ahead_needs_a_cache_and_no_input(run, clip, monkeypatch):
    assert "takes no input" in run("--compile", clip).err
    assert "required: INPUT" in run().err
    monkeypatch.setattr(jit.Kernel, "can_be_cached", lambda _: False)
    done = run("--compile")
    assert done.status == 1
    assert "NUMBA_CACHE_DIR" in done.err


@pytest.mark.parametrize("newest_tried", [(0, 0), numba_internals._NEWEST_TRIED])
def test_cached_kernels_load_with_or_without_numbas_compiler(newest_tried):
    crop.largest_rectangle(np.ones((2, 3), bool))  # fills the cache
    done = python(
        "-c",
        "import sys, numpy; from spwarp_stream.runtime import numba_internals; from spwarp_stream.render import crop;"
        f"numba_internals._NEWEST_TRIED = {newest_tried};"
        "print(crop.largest_rectangle(numpy.ones((2, 3), bool)), 'numba.np.linalg' in sys.modules)",
    )
    assert (done.stdout, done.stderr) == (f"(0, 0, 3, 2) {numba.version_info.short > newest_tried}\n", "")


def test_a_change_to_what_kernels_share_is_compiled(tmp_path):
    shutil.copytree(ROOT / "spwarp_stream/runtime", tmp_path / "runtime", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "own.py").write_text(
        "import numpy\nfrom runtime.jit import kernel\nfrom runtime.simd import load, total\n"
        "print(kernel('f4[1]')(lambda values: total(load(values, 0) - 3))(numpy.ones(16)))"
    )
    assert python(tmp_path / "own.py").stdout == "-32.0\n"
    assert python(tmp_path / "own.py").stderr == ""
    simd = tmp_path / "runtime/simd.py"
    simd.write_text(simd.read_text().replace('"fsub"', '"fmul"'))
    assert python(tmp_path / "own.py").stdout == "48.0\n"


@pytest.mark.parametrize("enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was(enabled):
    try:
        (gc.enable if enabled else gc.disable)()
        with contextlib.suppress(KeyboardInterrupt), gc_paused():
            assert not gc.isenabled()
            raise KeyboardInterrupt
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


@pytest.mark.parametrize("frozen", [True, False])
def test_start_up_neither_freezes_nor_thaws_the_programs_objects(frozen):
    done = python(
        "-c",
        "import gc; from spwarp_stream.runtime.garbage_collection import gc_paused\n"
        f"own = []; {frozen} and gc.freeze()\n"
        "with gc_paused(): import wave\n"
        "print(any(each is own for each in gc.get_objects()))",
    )
    assert done.stdout == f"{not frozen}\n"


def test_kernels_work_where_no_cache_can_be_written(monkeypatch):
    def read_only(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.jit(cache=True)(crop._largest_rectangle.function)
    monkeypatch.setattr(crop._largest_rectangle, "_dispatcher", crop._largest_rectangle.compile())
    assert crop.largest_rectangle(np.ones((2, 3), bool)) == (0, 0, 3, 2)
