"""Installations that are not a developer's: read-only, without sources, with another numba, or inside a program."""

import compileall
import io
import shutil
import sys
from types import SimpleNamespace

import numba
import pytest

import spwarp_stream as sp
from spwarp_stream.runtime import compiling, jit, numba_internals

from .test_start_up import ROOT, python

SOURCE = "def double(value):\n    return 2 * value\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads a tiny kernel anew, as a new process does, and returns whether the kernel had to be compiled."""
    (file := tmp_path / "own.py").write_text(SOURCE)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(jit, "KERNELS", [])

    def load():
        exec(compile(SOURCE, file, "exec"), names := {"__name__": __name__})
        kernel, misses = jit.Kernel(names["double"], "i8", brief=True), []
        kernel.load(lambda: misses.append(True))
        assert kernel(4) == 8
        return bool(misses)

    return load


@pytest.mark.parametrize("newest_tried", [(0, 0), numba_internals._NEWEST_TRIED])
@pytest.mark.parametrize("has_home", [True, False])
@pytest.mark.parametrize("named_cache", ["", "cache"])
def test_a_cache_that_cannot_be_written_is_read(tmp_path, monkeypatch, load, named_cache, has_home, newest_tried):
    locator = numba.core.caching._CacheLocator
    prepare = locator.ensure_cache_path

    def as_another_user(self):  # permissions would not bind a test that runs as root
        if not (has_home and self.get_cache_path().startswith(str(tmp_path / "home"))):
            raise PermissionError
        prepare(self)

    monkeypatch.setattr("numba.config.CACHE_DIR", named_cache and str(tmp_path / named_cache))
    monkeypatch.setattr(numba_internals, "_NEWEST_TRIED", newest_tried)
    assert load()
    monkeypatch.setattr(locator, "ensure_cache_path", as_another_user)
    assert not load()
    (tmp_path / "own.py").write_text(SOURCE + "# another release\n")
    assert load()


@pytest.mark.parametrize("module", ["numba.core.compiler_lock", "numba.core.runtime"])
def test_kernels_compile_and_load_without_numbas_private_names(monkeypatch, load, module):
    hidden = {module: SimpleNamespace()}
    real_import = __import__

    def importing(name, scope=None, *more, **named):
        is_ours = scope is vars(numba_internals) and name in hidden
        return hidden[name] if is_ours else real_import(name, scope, *more, **named)

    monkeypatch.setattr("builtins.__import__", importing)
    assert numba_internals.load_cached(numba.jit(lambda: 0), ()) is None
    assert [load(), load()] == [True, False]


def test_an_option_that_numba_has_dropped_is_left_out():
    assert numba_internals.undocumented_flags("no_cfunc_wrapper", "dropped") == {"no_cfunc_wrapper": True}


def test_no_module_needs_numbas_private_names_to_be_imported():
    lines = (line for path in ROOT.glob("spwarp_stream/**/*.py") for line in path.read_text("utf-8").splitlines())
    assert [line for line in lines if line.startswith(("from numba.core", "import numba.core"))] == []


def test_bytecode_alone_is_compiled_once(tmp_path):
    package = tmp_path / "runtime"
    shutil.copytree(ROOT / "spwarp_stream/runtime", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "own.py").write_text(f"from .jit import kernel\n@kernel('i8')\n{SOURCE}")
    compileall.compile_dir(package, quiet=1, legacy=True)
    for source in package.glob("*.py"):
        source.unlink()
    code = "from runtime.own import double; print(double(4))"
    runs = [python("-c", code, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR="") for _ in range(2)]
    assert [(run.stdout, "compiling" in run.stderr) for run in runs] == [("8\n", True), ("8\n", False)]


def test_a_frozen_program_has_one_cache_in_whatever_folder_it_runs(tmp_path, monkeypatch):
    (program := tmp_path / "program").write_bytes(b"frozen")
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    monkeypatch.setattr(sys, "executable", str(program))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(jit, "KERNELS", [])
    misses = []
    for folder in (tmp_path, tmp_path.parent):
        monkeypatch.chdir(folder)
        exec(compile(SOURCE, "package/own.py", "exec"), names := {"__name__": __name__})
        jit.Kernel(names["double"], "i8", brief=True).load(lambda folder=folder: misses.append(folder))
    assert set(misses) == {tmp_path}


def test_compiling_needs_no_real_standard_error(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (None, closed, SimpleNamespace(write=len, flush=lambda: None)):
        monkeypatch.setattr(sys, "stderr", stream)
        assert compiling._has_terminal() is False


def test_a_debugger_may_look_at_the_variables_on_every_line(photos):
    def trace(frame, event, argument):
        return trace if frame.f_code is stitch.__code__ and "source" in frame.f_locals else None

    before, stitch = sys.gettrace(), sp.stitch
    sys.settrace(trace)
    try:
        with pytest.raises(sp.OptionError, match="progress"):  # which is checked just after the options are gathered
            stitch(photos, progress="loud")
    finally:
        sys.settrace(before)
