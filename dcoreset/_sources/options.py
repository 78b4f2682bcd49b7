"""How to read a source. Each reader uses the options that concern it."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Options:
    """The arguments of `Table` that readers need. None means the default, or to be detected."""

    sample_dims: tuple[str | int, ...] | None = None
    storage_options: Mapping[str, object] = field(default_factory=dict, repr=False)  # secret
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | bool | None = None
