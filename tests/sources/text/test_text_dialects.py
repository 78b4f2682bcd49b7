"""Generated tables in many dialects are read as they were written, and as pandas reads them."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from text_support import numbers, typed

import dcoreset as dc

pytestmark = pytest.mark.filterwarnings("error", "ignore:Left out the col", "ignore:.*over 99%")

WORDS = ["plain", "a,b", "a;b", "x|y", "two words", 'say "hi"', '"', "two\nlines", "é", "=1+2"]
PACKERS = {
    "": bytes,
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def generated(random):
    """Some columns widen at a row of their own, which may be past those that are guessed from."""
    n_rows = int(random.choice([30, 200, 1500]))

    def late():
        return np.arange(n_rows) >= n_rows - random.integers(1, n_rows // 5)

    def digits():
        return pd.Series(random.integers(10_000, 99_999, n_rows))

    start = pd.Timestamp("2021-03-04 05:06:07.000000008")
    spans = pd.Series(pd.to_timedelta(random.integers(-(10**15), 10**15, n_rows)))
    columns = {
        "count": pd.Series(random.integers(-50, 50, n_rows)),
        "long": (digits() + 2**60).astype("Int64").mask(late()),
        "then decimals": digits().astype(object).mask(late(), 0.5),
        "then codes": digits().astype(str).mask(late(), "00501"),
        "then text": pd.Series(np.where(late(), "checked", None)),
        "flag": pd.Series(random.random(n_rows) < 0.5, dtype="boolean").mask(late()),
        "note": pd.Series(random.choice(WORDS, n_rows)),
        "day": (start + 100 * spans / 10).dt.date,
        "time": start + spans,
        "zoned": (start + spans).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
        "span": spans.mask(late()),
    }
    names = random.permutation(list(columns))[: random.integers(2, len(columns) + 1)]
    frame = pd.DataFrame({name: columns[name] for name in names})
    return frame.assign(real=random.normal(size=n_rows) * 10.0 ** random.integers(-3, 6))


def written(frame, random, folder):
    sep, decimal = [",.", ";,", ";.", "\t.", "\t,", "|."][random.integers(6)]
    options = {"sep": sep, "decimal": decimal}
    if decimal == "," and "then decimals" in frame:  # pandas keeps the point of an object
        frame = frame.assign(**{"then decimals": frame["then decimals"].replace(0.5, "0,5")})
    text = frame.to_csv(
        index=False,
        lineterminator=str(random.choice(["\n", "\r\n"])),
        quoting=csv.QUOTE_ALL if decimal == "." and random.random() < 0.3 else csv.QUOTE_MINIMAL,
        **options,
    )
    suffix = random.choice(["", "", *PACKERS])
    path = folder / f"t.csv{suffix}"
    path.write_bytes(PACKERS[suffix](text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16"]))))
    return path, pd.read_csv(io.StringIO(text), dtype=str, **options)


@pytest.mark.parametrize("seed", range(16))
def test_a_table_is_read_as_it_was_written(tmp_path, seed):
    random = np.random.default_rng(seed)
    frame = generated(random)
    path, by_pandas = written(frame, random, tmp_path)
    table = typed(path, leaf_rows=len(frame) // 4)
    assert table.column_names == list(frame) == list(by_pandas)
    for name, column in frame.items():
        expected = [None if pd.isna(value) else value for value in column]
        assert table[name].to_pylist() == expected, name

    found, names = numbers(path, leaf_rows=len(frame) // 3, columns=["real"])
    assert (found[:, 0].tolist(), names) == (frame["real"].tolist(), ("real",))
    coreset = dc.summarize(path, dc.Mean(), size=2, columns=["real"])
    taken = coreset.take(path)
    for name in {"then codes", "then text", "note", "day", "time", "zoned", "span"} & set(frame):
        assert taken[name].fillna("").tolist() == list(by_pandas[name].fillna("")[coreset.indices])
