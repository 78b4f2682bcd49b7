"""The columns that folders named key=value give to the rows of the files in them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

Keys = Mapping[str, str | None]  # of one file; None where the value is missing

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_CODE = re.compile(r"0\d{2,}")  # such as a postcode, but not a month


def key_value(text: str | None) -> bool | int | float | str | None:
    """What the value in a folder's name stands for."""
    if text is None:
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if not _NUMBER.fullmatch(text):
        return text
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def is_text(text: str | None) -> bool:
    return isinstance(key_value(text), str)


def key_number(text: str | None) -> float:
    value = key_value(text)
    return math.nan if value is None else float(value)


def add_keys(
    frame: "pd.DataFrame", table: Sequence[Keys], parts: Sequence[tuple[Keys, int]]
) -> None:
    """Add a column for each key of the `table`'s files. One value of text makes them all text.

    The frame's rows come from `parts`: each the keys of a file, and how many rows it gave.
    """
    import pandas as pd

    owners = np.repeat(np.arange(len(parts)), [n_rows for _, n_rows in parts])
    for name in dict.fromkeys(name for keys in table for name in keys):
        as_text = any(is_text(k.get(name)) or _CODE.fullmatch(k.get(name) or "") for k in table)
        texts = [keys.get(name) for keys, _ in parts]
        values = pd.Series(texts if as_text else list(map(key_value, texts))).take(owners)
        if name in frame:  # some files store it
            values = values.where(values.notna(), frame[name].to_numpy())
        frame[name] = values.array
