"""The code in the README, the docs and the examples runs."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cluster_support import environment
from nbclient import NotebookClient

import dcoreset as dc
from dcoreset._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def write_flights(random):
    n = 500
    flights = pd.DataFrame({"flight": [f"{i:05}" for i in range(n)], "origin": "JFK"}).assign(
        date=pd.date_range("2024-01-01", periods=n, freq="h"),
        delay=random.exponential(20, n).round(),
        distance=random.integers(100, 3000, n),
        hour=random.uniform(0, 24, n),
    )
    flights.to_csv("flights.csv", index=False)
    flights.to_parquet("flights.parquet")


def write_cells(random):
    anndata = pytest.importorskip("anndata")
    counts = sp.csr_matrix(random.poisson(0.5, (300, 40)).astype(np.float32))
    cells = anndata.AnnData(counts, layers={"lognorm": counts.log1p()})
    cells.obs["cell_type"] = random.choice(["B", "T"], 300)
    cells.var["highly_variable"] = np.arange(40) % 2 == 0
    cells.obsm["X_pca"] = random.normal(size=(300, 5))
    cells.write_h5ad("cells.h5ad")


def write_ocean(random):
    days = pd.date_range("2024-01-01", periods=60)
    grid = {"lat": np.linspace(-60, 60, 6), "time": days, "lon": np.arange(0.0, 360, 45)}
    fields = {name: xr.DataArray(random.normal(size=(6, 60, 8)), grid) for name in ("sst", "wind")}
    ocean = xr.Dataset(fields).where(lambda ocean: (ocean.lat < 30) | (ocean.lon > 100))
    for month, part in ocean.groupby("time.month"):
        part.to_netcdf(f"ocean-{month}.nc")


def write_embeddings(random):
    texts = pd.DataFrame({"id": range(300), "text": [f"text {i}" for i in range(300)]})
    vectors = random.normal(size=(300, 16)).astype(np.float16)
    for i, rows in enumerate([slice(0, 150), slice(150, 300)]):
        texts[rows].assign(embedding=vectors[rows].tolist()).to_parquet(f"train-{i}.parquet")
        np.save(f"shard-{i}.npy", vectors[rows])
    texts.to_csv("texts.csv", index=False)
    np.save("new.npy", vectors[:50] + 1)


def check_tables(_):
    chosen = pd.read_csv("chosen.csv", dtype={"flight": str}).set_index("flight")
    flights = pd.read_csv("flights.csv", dtype={"flight": str}).set_index("flight")
    pd.testing.assert_frame_equal(chosen.drop(columns="weight"), flights.loc[chosen.index])
    assert chosen.weight.sum() == pytest.approx(500)


def check_cells(names):
    for cells in names["cells"], names["subset"]:
        assert cells.obs.columns.tolist() == ["cell_type", "weight"]
        assert cells.obs.weight.sum() == pytest.approx(300)
    assert names["scores"].shape == (300, 10)


def check_climate(names):
    land = names["sst"].isnull().all("time")
    assert (names["eofs"].sst.isnull() == land).all()
    assert names["days"].weight.sum() == pytest.approx(60)
    assert not land.sel(lat=names["places"].lat, lon=names["places"].lon).any()


def check_embeddings(names):
    for subset in names["subset"], names["texts"]:
        assert subset.weight.sum() == pytest.approx(300)
    rows = names["coreset"].indices
    assert names["texts"].text.tolist() == [f"text {i}" for i in rows]
    assert names["both"].n_rows == 350


# What writes the files that a page names, and what checks the results that a guide describes.
WRITERS = {
    "flights.": write_flights,
    "cells.h5ad": write_cells,
    "ocean-*.nc": write_ocean,
    "train-*.parquet": write_embeddings,
}
GUIDES = {
    "tables": check_tables,
    "cells": check_cells,
    "climate": check_climate,
    "embeddings": check_embeddings,
}


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if fenced(page, "python") or fenced(page, "bash")],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page(page, tmp_path, monkeypatch):
    """Its `python` blocks run as one script, and then its `bash` blocks in the same folder."""
    monkeypatch.chdir(tmp_path)
    script, commands = ("\n".join(fenced(page, language)) for language in ("python", "bash"))
    for name, write in WRITERS.items():
        if name in script + commands:
            write(np.random.default_rng(0))
    names = {}
    exec(compile(script, page.name, "exec"), names)
    env = environment(DASK_DCORESET__LEAF_SIZE="64MiB")
    done = subprocess.run(["bash", "-ec", commands], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    if check := GUIDES.get(page.stem):
        check(names)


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


def test_the_contributors_page_names_every_part_and_no_missing_file():
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/contributing.md").read_text()))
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
