"""The code in the README, the docs and the examples runs."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from cluster_support import environment
from nbclient import NotebookClient

from dcoreset._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if fenced(page, "python")], ids=lambda page: page.name
)
def test_the_code_of_a_page(page, tmp_path, monkeypatch):
    """Its `python` blocks run as one script, and then its `bash` blocks in the same folder."""
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(fenced(page, "python")), page.name, "exec"), {})
    env = environment(DASK_DCORESET__LEAF_SIZE="64MiB")
    for block in fenced(page, "bash"):
        done = subprocess.run(["bash", "-ec", block], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_flag_is_in_the_manual():
    manual = (ROOT / "docs/command-line.md").read_text()
    flags = {o for command in main.commands.values() for p in command.params for o in p.opts}
    assert {flag for flag in flags if flag.startswith("--") and f"`{flag}" not in manual} == set()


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
