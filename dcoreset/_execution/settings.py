"""The shape of the tree, from `dask.config`. It never depends on the cluster."""

from dataclasses import dataclass

import dask.config
from dask.utils import parse_bytes

_ROOT_SAMPLES = 16  # times `spare_rows`: the least that a level keeps, however few its nodes


@dataclass(frozen=True)
class Settings:
    leaf_bytes: int
    fan_in: int
    spare_rows: int

    @classmethod
    def current(cls) -> "Settings":
        return cls(
            _read("leaf-size", "64MiB", least=1),
            _read("fan-in", 8, least=2),
            _read("spare-rows", 512, least=1),
        )

    def leaf_rows(self, n_columns: int) -> int:
        return max(1, self.leaf_bytes // (8 * n_columns))

    def sample_size(self, level: int, n_nodes: int) -> int:
        """The spare rows of each of the `n_nodes` at a level: together, enough for the root."""
        return max(
            self.spare_rows * (2 if level else 1), _ROOT_SAMPLES * self.spare_rows // n_nodes
        )


def _read(name: str, default: int | str, *, least: int) -> int:
    value = dask.config.get(f"dcoreset.{name}", default)
    try:
        number = parse_bytes(value)
    except (ValueError, TypeError, AttributeError):
        number = 0
    if number < least:
        raise ValueError(
            f"The Dask setting dcoreset.{name} is {value!r}. It must be at least {least}, and is "
            f"{default!r} by default."
        )
    return number
