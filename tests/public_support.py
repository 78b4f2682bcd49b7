"""Public data, where the benchmarks have already fetched it."""

import os
from pathlib import Path

import pytest

CACHE = Path(os.environ.get("DCORESET_DATA", "~/.cache/dcoreset-data")).expanduser()


def public_file(name):
    if not (CACHE / name).exists():
        pytest.skip(f"{name} is not at hand; benchmarks/widedata.py fetches it")
    return CACHE / name
