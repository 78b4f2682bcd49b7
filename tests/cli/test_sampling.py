"""`dcoreset sample`, and groups, kept rows and named weights from the shell."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import zarr
from oracles import assert_same_bits
from scipy.spatial.distance import cdist

import dcoreset as dc

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "id": [f"{number:05}" for number in range(300)],
        "city": RANDOM.choice(["Oslo", "São Paulo", 'a,"b"'], 300),
        "late": RANDOM.choice(["true", "false"], 300),
        "day": RANDOM.choice(["2024-01-31", "2024-02-01", ""], 300),
        "price": [f"{price:.2f}" for price in RANDOM.normal(size=300).round(1)],
        "count": RANDOM.choice(["1", "20", "NA", str(2**60 + 1)], 300),
        "hour": RANDOM.integers(1, 24, 300).astype(str),
    }
)
MEAN = "--objective mean --columns price --size 3"


@pytest.fixture(autouse=True)
def _table(cli):
    FRAME.to_csv("t.csv", index=False)


def cells(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def chosen(path):
    return [int(row[0]) for row in cells(path)[1:]]


def test_a_sample_is_the_librarys_and_has_the_sources_lines(cli):
    assert "20 of 300 rows" in cli("sample t.csv o.csv -n 20 --seed 3").stdout
    rows = dc.summarize("t.csv", dc.Distribution(seed=3), size=20).indices
    lines = Path("t.csv").read_text("utf-8").splitlines()
    assert Path("o.csv").read_text("utf-8").splitlines() == [
        lines[0],
        *(lines[1 + i] for i in rows),
    ]
    cli("sample t.csv o.parquet -n 20 --seed 3")
    table = pq.read_table("o.parquet")
    assert (table.column_names, table["id"].to_pylist()) == (list(FRAME), list(FRAME.id[rows]))
    cli("sample t.csv o.csv -n 10 --columns city --overwrite")
    assert (cells("o.csv")[0], len(chosen("o.csv"))) == (list(FRAME), 10)


def test_a_forgotten_out_costs_no_source(cli):
    FRAME[:200].to_csv("a.csv", index=False)
    FRAME[:20].to_csv("t2.csv", index=False)
    for line in "t.csv a.csv", "t.csv t2.csv", "t.csv t.csv":
        assert "OUT is" in cli(f"sample {line} -n 30 --overwrite", 2).stderr
    for _ in range(2):
        cli("sample t.csv o.csv -n 300 --overwrite")


def test_a_line_of_one_missing_cell_is_not_lost(cli):
    pd.DataFrame({"a": [1.5, None, 2]}).to_parquet("t.parquet")
    cli("sample t.parquet o.csv -n 3")
    assert cells("o.csv") == [["a"], ["1.5"], [""], ["2.0"]]


@pytest.mark.parametrize("by", ["city", "city,late"])
def test_groups_get_their_rows_and_weights(cli, by):
    cli(f"sample t.csv o.csv -n 4 --by {by}")
    groups = pd.read_csv("o.csv", dtype=str).astype({"weight": float}).groupby(by.split(","))
    assert set(groups.size()) == {4}
    np.testing.assert_allclose(groups.weight.sum(), FRAME.groupby(by.split(",")).size())
    cli(f"sample t.csv c.zarr -n 4 --by {by}")
    assert json.loads(cli("info c.zarr --json").stdout)["size"] == 4 * groups.ngroups
    assert cli("verify c.zarr t.csv").stdout.startswith("OK")
    cli("export c.zarr t.csv e.csv")
    assert cells("e.csv") == cells("o.csv")


def test_groups_beside_the_table_are_exported_and_verified(cli):
    np.save("g.npy", labels := np.arange(300) % 3)
    cli(f"summarize t.csv c.zarr {MEAN} --by g.npy")
    assert "--by" in cli("verify c.zarr t.csv", 2).stderr
    cli("verify c.zarr t.csv --by g.npy")
    cli("export c.zarr t.csv o.csv")
    assert pd.read_csv("o.csv").group.tolist() == labels[chosen("o.csv")].tolist()


@pytest.mark.parametrize("keep", ["7,250", "rows.txt", "rows.npy", "c.zarr"])
def test_kept_rows_are_in_the_sample(cli, keep):
    Path("rows.txt").write_text("250\n7\n")
    np.save("rows.npy", [7, 250])
    dc.summarize("t.csv", dc.Distribution(), size=2, keep=[7, 250]).save("c.zarr")
    cli(f"sample t.csv o.csv -n 9 --keep {keep}")
    assert ({7, 250} <= set(chosen("o.csv")), len(chosen("o.csv"))) == (True, 9)


@pytest.mark.parametrize("out", ["a.parquet", "a.zarr"])
def test_assign_gives_each_row_the_nearest_line_of_the_export(cli, out):
    np.save("x.npy", points := RANDOM.normal(size=(300, 2)))
    np.save("new.npy", new := np.vstack([points[:50] + 0.1, [np.nan, 0]]))
    cli("summarize x.npy c.zarr --objective coverage --size 7")
    cli("export c.zarr x.npy centres.npy")
    assert "51 rows assigned (1 could not" in cli(f"assign c.zarr new.npy {out}").stdout
    found = pd.read_parquet(out) if "parquet" in out else zarr.open_group(out, mode="r")
    distances = cdist(new[:-1], np.load("centres.npy"))
    assert list(found["nearest"][:]) == [*distances.argmin(axis=1), -1]
    np.testing.assert_allclose(found["distance"][:-1], distances.min(axis=1))
    assert "--overwrite" in cli(f"assign c.zarr x.npy {out}", 2).stderr
    cli(f"assign c.zarr x.npy {out} --overwrite")
    assert "OUT is" in cli("assign c.zarr x.npy c.zarr --overwrite", 2).stderr


def test_the_quoting_of_a_text_file_may_be_given(cli):
    Path("q.tsv").write_text('a\tb\n"x\t1\ny"\t2\n')
    cli("sample q.tsv o.parquet -n 2 --quoting none")
    assert pq.read_table("o.parquet").to_pydict() == {"a": ['"x', 'y"'], "b": [1, 2]}


def test_weights_may_be_a_column(cli):
    cli(f"summarize t.csv c.zarr {MEAN} --weights hour")
    weights = FRAME.hour.astype(float).to_numpy()
    expected = dc.summarize("t.csv", dc.Mean(), size=3, columns=["price"], weights=weights)
    assert_same_bits(dc.load("c.zarr"), expected)
    cli("verify c.zarr t.csv")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample t.csv o.csv -n 2 --keep 1,2,3", "keep has 3 rows"),
        ("sample t.csv o.csv -n 2 --keep 300", "0 to 299"),
        ("sample t.csv o.csv -n 2 --keep absent.zarr", "--keep absent.zarr"),
        ("sample t.csv o.csv -n 2 --keep t.csv", "--keep t.csv"),
        ("sample t.csv o.csv -n 2 --by town", "town"),
        ("sample t.csv o.npy -n 2", "only numbers"),
        (f"summarize t.csv o.csv {MEAN} --seed 0", "--seed has no meaning"),
    ],
)
def test_bad_input_names_its_cause(cli, line, message):
    assert message in cli(line, 2).stderr
    assert list(Path().iterdir()) == [Path("t.csv")]
