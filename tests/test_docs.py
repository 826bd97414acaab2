"""The manual's Python runs as it is written, and its table of messages is whole."""

import ast
import doctest
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from itertools import takewhile
from pathlib import Path

import pytest

import spwarp_stream as sp

ROOT = Path(__file__).resolve().parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in sorted(ROOT.glob("spwarp_stream/**/*.py"))
}
# The library's errors and warning, the compile notice, and the command's own errors.
SPEAKERS = {name for name in sp.__all__ if name.endswith("Error")} | {"warn", "warning", "error", "_fail"}


def python_of(page):
    """The page with all but its Python blanked, so that a traceback gives the page's line numbers."""
    parts = re.split(r"(?ms)^```(?:python|py)\n(.*?)^```$", page.read_text("utf-8"))
    return "".join("\n" + part if index % 2 else "\n" * part.count("\n") for index, part in enumerate(parts))


def examples_of(module):
    """Unlike doctest's own search, this finds the docstrings of attributes and kernels too."""
    strings = [node.value for node in ast.walk(SOURCES[module]) if isinstance(node, ast.Expr)]
    return [node for node in strings if isinstance(node, ast.Constant) and ">>>" in str(node.value)]


PAGES = [page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]) if python_of(page).strip()]
EXAMPLES = [
    pytest.param(module, node, id=f"{module}:{node.lineno}") for module in SOURCES for node in examples_of(module)
]


@pytest.fixture
def project(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_snippets_are_found():
    assert {"README.md", "api.md", "layouts.md"} <= {page.name for page in PAGES}
    assert {"spwarp_stream", "spwarp_stream.api"} <= {example.values[0] for example in EXAMPLES}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_snippets_run_in_order(page, project):
    script = project / f"{page.stem}_snippets.py"
    script.write_text(python_of(page), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "StitchWarning" not in done.stderr


@pytest.mark.parametrize(("module", "docstring"), EXAMPLES)
def test_a_docstrings_example_runs(module, docstring, project):
    names = vars(import_module(module))
    test = doctest.DocTestParser().get_doctest(docstring.value, names, module, names["__file__"], docstring.lineno - 1)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(test)
    assert attempted
    assert not failed


def literals(node):
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    for child in ast.iter_child_nodes(node):
        yield from literals(child)


def phrases_of(call):
    """The fixed phrases of a message's cause, which ends at a semicolon; failing that, those of its advice."""
    pieces = [piece for text in literals(call) for piece in re.split("(;)", text)]
    for part in (takewhile(lambda piece: piece != ";", pieces), pieces):
        if phrases := [piece.strip(" :,.()") for piece in part if re.search(r"\w \w", piece)]:
            return phrases
    return []


def test_every_message_is_in_the_table():
    calls = [node for tree in SOURCES.values() for node in ast.walk(tree) if isinstance(node, ast.Call)]
    messages = [call for call in calls if ast.unparse(call.func).rpartition(".")[2] in SPEAKERS]
    phrases = {phrase for message in messages for phrase in phrases_of(message)}
    assert {"the camera never moves", "frames left out", "out of memory"} <= phrases
    page = (ROOT / "docs/messages.md").read_text("utf-8")
    assert sorted(phrase for phrase in phrases if phrase not in page) == []


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []
