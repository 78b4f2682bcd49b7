"""The code in the README, the docs and the examples runs."""

import os
import re
import runpy
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from manual_support import ROOT, fenced, run_page, write_flights
from nbclient import NotebookClient

import dcoreset as dc
from dcoreset._cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each has a test of its own, which provides its data and checks what it says of the results.
GUIDES = [test.stem[5:].replace("_", "-") for test in sorted(ROOT.glob("tests/guides/test_*.py"))]


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.stem not in GUIDES and fenced(page, "(?:python|bash)")],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_flights(np.random.default_rng(0))
    run_page(page.relative_to(ROOT).as_posix())


@pytest.mark.parametrize("guide", GUIDES)
def test_each_job_of_a_guide_takes_five_lines(guide):
    for job in fenced(ROOT / f"docs/{guide}.md", "(?:python|bash)"):
        assert len([line for line in job.splitlines() if line and "import " not in line]) <= 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_flag_is_in_the_manual():
    manual = (ROOT / "docs/command-line.md").read_text()
    parameters = [one for command in (main, *main.commands.values()) for one in command.params]
    flags = {flag for one in parameters for flag in (*one.opts, *one.secondary_opts)}
    assert {flag for flag in flags if flag.startswith("--")} <= set(re.findall(r"--[\w-]+", manual))


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: dcoreset\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert {*listed, "__version__"} == {*dc.__all__, "paper"}


def test_the_architecture_page_names_every_part_and_no_missing_file():
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text()))
    parts = {f"{path.parent.name}/" for path in ROOT.glob("dcoreset/*/__init__.py")}
    assert parts <= named
    trees = [ROOT / top for top in ("dcoreset", "tests", "benchmarks")]
    paths = [f"{path.as_posix()}/" for tree in trees for path in (tree, *tree.rglob("*"))]
    assert {n for n in named if not any(p.endswith(f"/{n.rstrip('/')}/") for p in paths)} == set()


def test_ci_runs_the_readmes_commands():
    commands = [line for line in fenced(ROOT / "README.md", "sh")[0].splitlines() if "venv" in line]
    assert len(commands) == 2
    assert set(commands) <= set(map(str.strip, (ROOT / ".ci/run").read_text().splitlines()))


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert "<Coreset for" in capsys.readouterr().out


def test_the_tour_with_a_progress_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    slow = (
        "import time\ndc.summarize([[1], [2]], dc.Queries(lambda r: time.sleep(0.6) or r), size=1);"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(slow))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("Heaviest rows" in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)
    assert "summarize:" in str(notebook.cells[-1].outputs)
