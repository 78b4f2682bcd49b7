"""Labels around the sources that read the values."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from dcoreset._blocks.block import Ints
from dcoreset._blocks.matrix import Matrix, concatenate
from dcoreset._blocks.views import Window, beside
from dcoreset._formats.plan import Loaded
from dcoreset._formats.source import Graph, Piece, Source, Span, read_together, select_among
from dcoreset._formats.validity import Validity
from dcoreset._io.file import File, probes_of
from dcoreset._system.notices import Notice, summed

Check = tuple[Span, Validity]  # holds for these rows of the part that has the validity's label


@dataclass(frozen=True, kw_only=True, eq=False)
class Labelled(Source):
    """Sources side by side. A subclass knows what their rows and columns are called."""

    parts: tuple[Source, ...]  # after `select`, those that hold a chosen column
    checks: tuple[Check, ...] = ()
    notices: tuple[Notice, ...] = ()  # of every leaf; choosing some columns ends their warnings
    files: Sequence[File] = ()  # if it was opened from files, whose versions then identify it
    member: str = ""  # what it is of those files

    @classmethod
    def around(cls, *parts: Source, **fields: Any) -> Self:
        """What `fields` do not say is as the parts have it."""
        first = parts[0]
        own: dict[str, Any] = {
            "label": first.label,
            "n_rows": first.n_rows,
            "width": sum(part.width for part in parts),
            "n_entries": first.n_entries,
            "value_bytes": max(part.value_bytes for part in parts),
        }
        return cls(parts=parts, **own | fields)

    def select(self, chosen: Ints | None) -> Self:
        notices = tuple(notice for notice in self.notices if notice.quiet or chosen is None)
        return replace(self, chosen=chosen, parts=select_among(self.parts, chosen), notices=notices)

    def readers(self) -> Sequence[Source]:
        return [reader for part in self.parts for reader in part.readers()]

    def cuts(self, leaf_rows: int) -> Sequence[int] | None:
        return max(self.parts, key=lambda part: part.n_columns).cuts(leaf_rows)

    def entry_offsets(self) -> Ints | None:
        return self.parts[0].entry_offsets()

    def pieces(self, spans: Sequence[Span], graph: Graph) -> list[Piece]:
        of_parts, pieces = [part.pieces(spans, graph) for part in self.parts], []
        for span, *own in zip(spans, *of_parts, strict=True):
            checks = [self._checks(part, span) for part in self.parts]
            pieces.append(read_together(partial(_join, checks, self.notices), own))
        return pieces

    def _checks(self, part: Source, span: Span) -> list[Check]:
        """Those that concern some rows of a part, counted from the first of these rows."""
        start, stop = span
        return [
            ((max(low, start) - start, min(high, stop) - start), validity)
            for (low, high), validity in self.checks
            if low < stop and start < high and validity.label == part.label
        ]

    def take(self, rows: Ints) -> Matrix:
        return concatenate([part.take(rows) for part in self.parts], axis=1)

    def identity(self) -> Iterator[object]:
        if self.files:
            yield from (*self.files, self.member)
            return
        for part in self.parts:
            yield from part.identity()

    def probes(self) -> list[Callable[[], None]]:
        if self.files:
            return probes_of(self.files)
        return [probe for part in self.parts for probe in part.probes()]


def _join(
    checks: Sequence[Sequence[Check]], given: Sequence[Notice], loaded: list[Loaded]
) -> Loaded:
    notices: list[Iterable[Notice]] = [item.notices for item in loaded]
    for item, own in zip(loaded, checks, strict=True):
        notices += [validity.notices(Window(item.block, *span)) for span, validity in own]
    return Loaded(beside([item.block for item in loaded]), notices=summed([*notices, given]))
