import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from oracles import OBJECTIVES, assert_contract, assert_same_bits
from support import write_store

import dcoreset as dc
from dcoreset._system import files as _files

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def coreset(table):
    return dc.summarize(pd.DataFrame(table, columns=list("abcdeß")), dc.PCA(2), size=9)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
@pytest.mark.parametrize("scale", [0, 1])
def test_round_trip(table, tmp_path, objective, scale):
    coreset = dc.summarize(table * scale, objective, size=9, columns=[5, 0, 2])
    coreset.save(tmp_path / "new" / "c.zarr")
    loaded = dc.load(tmp_path / "new" / "c.zarr")
    for copy in loaded, pickle.loads(pickle.dumps(coreset)):
        assert_same_bits(copy, coreset)
        assert (copy.columns, copy.n_rows) == ((5, 0, 2), 4000)
    is_queries = isinstance(objective, dc.Queries)
    assert loaded.objective == (dc.Queries(None, objective.relative) if is_queries else objective)


@pytest.mark.filterwarnings("error")
def test_plain_zarr_and_xarray_open_it(coreset, tmp_path):
    coreset.save(tmp_path / "c.zarr")
    for opened in zarr.open_group(tmp_path / "c.zarr", mode="r"), xr.open_zarr(tmp_path / "c.zarr"):
        for name in "indices", "weights", "points":
            assert np.array_equal(opened[name][...], getattr(coreset, name))
        assert opened.attrs["error"] == coreset.error
        assert opened.attrs["objective"] == {"name": "pca", "k": 2}


def released_table():
    """The rows behind the files in tests/saved, which are never written again."""
    numbers = np.arange(1, 901).reshape(300, 3)
    return (numbers**2 % 101 + numbers % 7 / 8) * [1, 2, 0.5]


def test_format_1_opens_whole():
    coreset, rows = dc.load(SAVED / "format-1.zarr"), released_table()
    assert (coreset.objective, coreset.columns) == (dc.PCA(1), ("x", "y", "z"))
    assert_contract(coreset, rows, size=6)
    assert_contract(dc.merge([coreset, coreset], size=6), np.vstack([rows, rows]))
    pickled, stream = pickle.loads((SAVED / "format-1.pickle").read_bytes())
    assert_same_bits(pickled, coreset)
    stream.insert(rows[200:])
    stream.remove(3)
    assert_contract(stream.coreset(), rows, np.arange(300) != 3, eps=0.05)


@pytest.mark.parametrize("can_swap", [True, False])
def test_only_a_coreset_is_replaced_and_only_when_asked(
    coreset, table, tmp_path, monkeypatch, can_swap
):
    if not can_swap:
        monkeypatch.setattr(_files, "_exchange", lambda *_: False)
    other = dc.summarize(table, dc.Mean(), size=3)
    other.save(tmp_path / "c.zarr")
    other.save(tmp_path / "crowded.zarr")
    (tmp_path / "crowded.zarr" / "notes.txt").write_text("mine")
    write_store(tmp_path / "source.zarr", table, 1000)
    (tmp_path / "file").write_text("mine")
    (tmp_path / "link").symlink_to(tmp_path / "source.zarr")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        coreset.save(tmp_path / "c.zarr")
    for name in "source.zarr", "file", "link", "crowded.zarr", ".":
        with pytest.raises(FileExistsError, match="not a saved coreset|notes.txt"):
            coreset.save(tmp_path / name, overwrite=True)
    with pytest.raises(ValueError, match="not a folder"):
        coreset.save(tmp_path / "file" / "c.zarr")
    assert contents(tmp_path) == before
    coreset.save(tmp_path / "c.zarr", overwrite=True)
    assert_same_bits(dc.load(tmp_path / "c.zarr"), coreset)
    assert len(list(tmp_path.iterdir())) == 5


KILLED_SAVE = """
import os, signal, sys
import dcoreset as dc
from dcoreset._system import files as _files

folder, can_swap = sys.argv[1], sys.argv[2] == "True"
new, old = dc.load(f"{folder}/new.zarr"), dc.load(f"{folder}/c.zarr")
if not can_swap:
    _files._exchange = lambda *_: False

for moment in range(1, 1000):  # die before the first, second, ... change to the file system
    old.save(f"{folder}/c.zarr", overwrite=True)
    if (child := os.fork()) == 0:
        left = [moment]
        def hook(event, _):
            if event in ("os.rename", "os.rmdir"):
                left[0] -= 1
                if left[0] == 0:
                    os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(hook)
        new.save(f"{folder}/c.zarr", overwrite=True)
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    print(len(dc.load(f"{folder}/c.zarr")))
    if status == 0:
        break
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("can_swap", [True, False])
def test_a_kill_at_any_moment_of_saving_leaves_a_whole_coreset(coreset, table, tmp_path, can_swap):
    coreset.save(tmp_path / "new.zarr")
    dc.summarize(table, dc.Mean(), size=3).save(tmp_path / "c.zarr")
    arguments = [sys.executable, "-c", KILLED_SAVE, tmp_path, str(can_swap)]
    sizes = subprocess.run(arguments, capture_output=True, text=True, check=True).stdout.split()
    assert sizes == sorted(sizes)
    assert sizes.count("3") > 10
    assert sizes[-1] == "9"


@pytest.mark.skipif(sys.platform != "linux", reason="limits file sizes")
def test_a_full_disk_leaves_the_earlier_file(coreset, table, tmp_path):
    coreset.save(tmp_path / "c.zarr")
    dc.summarize(table, dc.KDE(0.1), eps=0).save(tmp_path / "large.zarr")
    before = contents(tmp_path)
    script = (
        "import resource, dcoreset as dc; large = dc.load('large.zarr');"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000));"
        "large.save('c.zarr', overwrite=True)"
    )
    done = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True)
    assert b"File too large" in done.stderr
    assert contents(tmp_path) == before


def set_attribute(path, name, value):
    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"][name] = value
    (path / "zarr.json").write_text(json.dumps(metadata))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: (path / "weights/c/0").unlink(), "damaged.*checksum"),
        (lambda path: (path / "points/c/0/0").write_bytes(b"\x28\xb5"), "damaged"),
        (lambda path: shutil.rmtree(path / "root"), "damaged"),
        (lambda path: shutil.rmtree(path / "indices"), "damaged"),
        (lambda path: (path / "zarr.json").write_text('{"attr'), "damaged"),
        (lambda path: set_attribute(path, "error", 0.0), "damaged"),
        (lambda path: set_attribute(path, "format_version", 99), "version 99.*newer.*Upgrade"),
        (lambda path: zarr.create_group(path, overwrite=True), "not a coreset"),
    ],
)
def test_load_says_what_is_wrong(coreset, tmp_path, harm, message):
    coreset.save(tmp_path / "c.zarr")
    set_attribute(tmp_path / "c.zarr", "note", "users may add attributes")
    assert_same_bits(dc.load(tmp_path / "c.zarr"), coreset)
    harm(tmp_path / "c.zarr")
    with pytest.raises(ValueError, match=message):
        dc.load(tmp_path / "c.zarr")
    with pytest.raises(FileNotFoundError, match="no saved coreset at .*absent"):
        dc.load(tmp_path / "absent")


def test_a_name_that_promises_another_format_is_warned_of(coreset, tmp_path):
    with pytest.warns(UserWarning, match="rows.csv is saved as a Zarr folder"):
        coreset.save(tmp_path / "rows.csv")
    assert len(dc.load(tmp_path / "rows.csv")) == len(coreset)
