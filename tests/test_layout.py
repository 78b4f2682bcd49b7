"""The shape of the repository. The direction of imports is checked by `lint-imports`."""

from collections import Counter
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[1]
MOST_MODULES = 14  # what a reader takes in at a glance


@pytest.mark.parametrize("top", ["dcoreset", "tests", "benchmarks"])
def test_no_folder_is_crowded(top):
    modules = Counter(path.parent for path in (REPOSITORY / top).rglob("*.py"))
    assert modules
    assert {folder: n for folder, n in modules.items() if n > MOST_MODULES} == {}
