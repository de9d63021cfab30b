"""Every example runs, every code block of the docs runs, and every link leads somewhere."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cvxkl
from support import data_path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = [
    path
    for path in sorted((ROOT / "examples").glob("*.py"))
    if "__main__" in path.read_text("utf-8")
]
# The file that a page tells its reader to download, and its name in the reference data.
DOWNLOADS = {"tutorial.md": ("constituents-financials.csv", "sp500/financials-2018-02-08.csv")}


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def name(path):
    return path.name


@pytest.mark.parametrize("script", SCRIPTS, ids=name)
def test_an_example_runs(script, tmp_path):
    quick = ["--quick"] if '"--quick"' in script.read_text("utf-8") else []
    # The child has to import the same cvxkl as this process, installed or not.
    environment = os.environ | {"PYTHONPATH": str(Path(cvxkl.__file__).parents[1])}
    command = [sys.executable, script, *quick]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip()
    assert "Warning" not in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=name)
def test_the_code_of_a_page_runs_without_falling_back(page, tmp_path, monkeypatch, recwarn):
    if page.name in DOWNLOADS:
        saved, source = DOWNLOADS[page.name]
        shutil.copyfile(data_path(source), tmp_path / saved)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code_blocks(page):
        recwarn.clear()
        exec(compile(block, page.name, "exec"), namespace)
        fell_back = any(warning.category is cvxkl.FallbackWarning for warning in recwarn)
        assert not fell_back or "fall" in block.lower(), block


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_of_a_page_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("module", [cvxkl, cvxkl.mirror], ids=lambda module: module.__name__)
def test_the_public_names_are_declared_and_in_the_reference(module):
    assert {key for key in vars(module) if not key.startswith("_")} == set(module.__all__)
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for key in module.__all__:
        assert re.search(rf"`(\w+\.)?{key}\b", reference), key
        assert inspect.getdoc(getattr(module, key))
