"""However a text file is cut, its rows are those that Python's csv module wrote."""

import csv
import gzip
import io

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
from oracles import assert_contract, assert_same_bits
from support import local_client

import dcoreset as dc
from dcoreset._formats.text import rows, segments
from dcoreset._io.file import File
from dcoreset._table.reading import plan_reading

pytestmark = pytest.mark.filterwarnings("ignore:.*[Ll]eft out", "ignore:.*over 99%")

PIECES = ["a", "é", " ", ",", '"', "\n", "\r\n", "7,x,8\n"]
NOTES = {
    "anything": lambda random: "w" + "".join(random.choice(PIECES, random.integers(6))),
    "like rows": lambda random: "\n" + "7,x,8\n" * random.integers(5),
    "ending in a break": lambda random: "words\n",
    "rarely quoted": lambda random: "x\n7,x,8\ny" if random.random() < 0.02 else "x",
}
STORED = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "UTF-16": lambda text: text.encode("utf-16"),
}


def read_parts(path, leaf_rows):
    """The values, from the last part to the first, as a scheduler may well ask for them."""
    parts = plan_reading(str(path), leaf_rows=lambda _: leaf_rows).parts
    blocks = [part.read().block for part in reversed(parts)][::-1]
    return np.concatenate([block.tile(0, block.shape[0]) for block in blocks]), len(parts)


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("notes", NOTES)
def test_cuts_fall_between_rows(tmp_path, monkeypatch, notes, stored):
    monkeypatch.setattr(segments, "_LONGEST_ROW", 300)
    monkeypatch.setattr(rows, "_NEAR", 100)
    for seed, (ending, quoting) in enumerate([("\n", csv.QUOTE_MINIMAL), ("\r\n", csv.QUOTE_ALL)]):
        random = np.random.default_rng(seed)
        values = random.normal(size=(300, 2))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator=ending, quoting=quoting)
        writer.writerows(
            [["a", "note", "b"], *([a, NOTES[notes](random), b] for a, b in values.tolist())]
        )
        path = tmp_path / f"{seed}.csv"
        path.write_bytes(STORED[stored](text.getvalue()))
        found, n_parts = read_parts(path, 5)
        assert n_parts > 4
        np.testing.assert_array_equal(found, values)


def test_inch_marks_open_no_cell(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "_LONGEST_ROW", 200)
    sizes = ['5"' if i % 7 == 0 else '"x\ny"' if i % 31 == 0 else "small" for i in range(200)]
    (tmp_path / "t.csv").write_text("a,size\n" + "".join(f"{i},{s}\n" for i, s in enumerate(sizes)))
    assert read_parts(tmp_path / "t.csv", 3)[0].ravel().tolist() == list(range(200))


@pytest.mark.parametrize("cell", ["7,x\n" * 500, "x" * 2000], ids=["lines", "one line"])
def test_a_row_past_the_limit_is_refused_not_misread(tmp_path, monkeypatch, cell):
    monkeypatch.setattr(segments, "_LONGEST_ROW", 200)
    text = "a,note\n" + "1,x\n" * 1200 + f'2,"{cell}"\n3,x\n'
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match="[Gg]zip"):
        [p.read() for p in plan_reading(str(tmp_path / "t.csv"), leaf_rows=lambda _: 200).parts]
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert read_parts(tmp_path / "t.csv.gz", 200)[0].ravel().tolist() == [1] * 1200 + [2, 3]


def test_a_row_may_be_longer_than_arrows_blocks(tmp_path):
    (tmp_path / "t.csv").write_text("a,note\n" + "1,x\n" * 1200 + f"2,{'x' * 900_000}\n3,x\n")
    assert read_parts(tmp_path / "t.csv", 10**6)[0].ravel().tolist() == [1] * 1200 + [2, 3]


@pytest.mark.parametrize("stored", STORED)
def test_a_bad_cell_is_named_by_its_line_and_a_missing_one_by_its_row(tmp_path, stored):
    path = tmp_path / "t.csv"
    start = "Title\r\n\r\na,note,b\r\n" + '1,"x\r\ny",2\r\n,,\r\n' * 1500
    with dask.config.set({"dcoreset.leaf-size": "4kB"}):
        path.write_bytes(STORED[stored](start + "3,z,about 4\r\n"))
        with pytest.raises(
            ValueError, match="Line 4504 of the file .*t.csv has 'about 4' in column 'b'"
        ):
            dc.summarize(path, dc.Mean(), size=3)
        path.write_bytes(STORED[stored](start + ",z,\r\n"))
        with pytest.raises(ValueError, match="NaN at row 1500, column 'a'"):
            dc.summarize(path, dc.Mean(), size=3)


def test_worker_processes_give_the_same_bits(table, tmp_path):
    for name in "t.csv", "u.tsv.gz":
        frame = pd.DataFrame(table, columns=list("abcdef")).assign(note='a "b"\nc')
        frame.to_csv(tmp_path / name, index=False, sep="," if name == "t.csv" else "\t")
    with dask.config.set({"dcoreset.leaf-size": "64kB"}):
        here = dc.summarize(tmp_path, dc.PCA(2), eps=0.1)
        with local_client(2) as client:
            assert_same_bits(dc.summarize(tmp_path, dc.PCA(2), eps=0.1, client=client), here)
    assert_contract(here, np.vstack([table, table]), eps=0.1)


def test_weights_may_be_text_too(table, tmp_path):
    weights = np.arange(len(table)) % 5
    np.savetxt(tmp_path / "t.csv", table, delimiter=",")
    pd.Series(weights, name="w").to_csv(tmp_path / "w.csv", index=False)
    coreset = dc.summarize(tmp_path / "t.csv", dc.Mean(), eps=0, weights=tmp_path / "w.csv")
    np.testing.assert_allclose(coreset.mean(), np.average(table, axis=0, weights=weights))


def test_a_url_is_read_once(monkeypatch):
    text = b"a,b\n" + b"1.5,0.000000000000000000000000000025\n" * 100_000
    fsspec.filesystem("memory").pipe("/once/t.csv", text)
    sizes, read = [], File.read
    monkeypatch.setattr(File, "read", lambda *args: sizes.append(len(d := read(*args))) or d)
    assert dc.summarize("memory://once/t.csv", dc.Mean(), size=1).n_rows == 100_000
    assert sum(sizes) < 1.1 * len(text)


def test_a_file_that_grows_during_the_run_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("a\n1\n2")
    (part,) = plan_reading(str(tmp_path / "t.csv"), leaf_rows=lambda _: 100).parts
    (tmp_path / "t.csv").write_text("a\n1\n25\n")
    with pytest.raises(ValueError, match="not what it was"):
        part.read()
