"""Every row's representative, written by the workers as a folder of Parquet files or as Zarr."""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.storage import MemoryStore

from dcoreset._blocks.block import Floats
from dcoreset._execution.fold import fold
from dcoreset._execution.preflight import check_cluster
from dcoreset._execution.scheduling import Runner
from dcoreset._formats.plan import Loaded, Plan
from dcoreset._io.remote import Address
from dcoreset._result import places
from dcoreset._result.assigning import Assigner
from dcoreset._result.coreset import Coreset
from dcoreset._system.extras import require
from dcoreset._system.notices import warn_of
from dcoreset._table.transforming import plan_matched

# How many rows could not be placed, and by their chunk's number, the rows not yet written.
Rest = tuple[int, dict[int, Floats]]

_COLUMNS = {"row": np.int64, "nearest": np.int64, "distance": np.float64}
_SEALS = {"parquet": "_SUCCESS", "zarr": "zarr.json"}


@dataclass(frozen=True)
class AssignJob:
    """An input and an output that have passed every check that needs no reading."""

    plan: Plan
    assigner: Assigner
    output: "Output"
    overwrite: bool

    @classmethod
    def open(
        cls, coreset: Coreset, data: object, target: Address, *, overwrite: bool, by: object = None
    ) -> "AssignJob":
        if (form := target.name.lower().rpartition(".")[2]) not in _SEALS:
            raise ValueError(
                f"Cannot write the format of {target}. End OUT with .parquet or .zarr."
            )
        if form == "parquet":
            require("pyarrow", "dataframe", "Writing Parquet")
        _require_room(target, overwrite=overwrite)
        places.require_writable(target, "write", is_folder=True)
        assigner = Assigner.of(coreset, by)
        plan = plan_matched(data, coreset._header, by=by, need_lengths=True)
        return cls(plan, assigner, Output(target, form, plan.n_rows or 0), overwrite)

    @property
    def n_blocks(self) -> int:
        return len(self.plan.parts)

    def run(self, runner: Runner) -> tuple[int, int]:
        """Returns the number of rows, and of those that could not be placed."""
        target, seal = self.output.folder, _SEALS[self.output.form]
        starts = list(accumulate((part.n_rows or 0 for part in self.plan.parts), initial=0))
        with places.writing_folder(
            target, overwrite=self.overwrite, seal=seal, shared=True
        ) as draft:
            output = replace(self.output, folder=draft)
            output.begin()
            if runner.client is not None:
                check_cluster(runner.client, self.plan.probes)
            leaf, join = partial(output.leaf, self.assigner, starts), output.join
            top = fold(self.plan, leaf, join, [join], runner, label="assign", is_large=True)
            self.plan.require_unchanged()
            _require_room(target, overwrite=self.overwrite)  # something may have appeared meanwhile
        warn_of(top.notices)
        return output.n_rows, top.value[0][0]


@dataclass(frozen=True)
class Output:
    """Chunks of equal length. A task writes those that it has whole, and hands up the rest."""

    folder: Address
    form: str
    n_rows: int
    chunk_rows: int = 2**18

    def begin(self) -> None:
        files = {"_SUCCESS": b""} if self.form == "parquet" else self._zarr_files(0, {})
        for key, content in files.items():
            places.put(self.folder.child(key), content)

    def leaf(self, assigner: Assigner, starts: list[int], loaded: Loaded, number: int) -> Rest:
        found, start = assigner(loaded), starts[number]
        cuts = range(-start % self.chunk_rows, len(found), self.chunk_rows)
        pieces = dict(enumerate(np.split(found, cuts), (start - 1) // self.chunk_rows))
        return self.join([(int((found[:, 0] < 0).sum()), pieces)])

    def join(self, parts: Sequence[Rest], *where: int) -> Rest:
        chunks: dict[int, Floats] = {}
        for number, piece in (
            item for _, pieces in parts for item in pieces.items() if item[1].size
        ):
            chunks[number] = np.concatenate([chunks.get(number, piece[:0]), piece])
            if len(chunks[number]) == min(self.chunk_rows, self.n_rows - number * self.chunk_rows):
                self._write(number, chunks.pop(number))
        return sum(count for count, _ in parts), chunks

    def _write(self, number: int, found: Floats) -> None:
        if not places.file_at(self.folder.child(_SEALS[self.form])):
            raise OSError(
                f"A worker cannot see {self.folder}. Put OUT where all machines reach it."
            )
        start = number * self.chunk_rows
        values = np.arange(start, start + len(found)), found[:, 0].astype(np.int64), found[:, 1]
        columns = dict(zip(_COLUMNS, values, strict=True))
        if self.form == "parquet":
            import pyarrow as pa
            import pyarrow.parquet as pq

            pq.write_table(pa.table(columns), file := io.BytesIO(), compression="zstd")
            files = {f"assigned-{number:08}.parquet": file.getvalue()}
        else:
            files = {k: v for k, v in self._zarr_files(start, columns).items() if "/c/" in k}
        for key, content in files.items():
            places.put(self.folder.child(key), content)

    def _zarr_files(
        self, start: int, columns: Mapping[str, NDArray[np.generic]]
    ) -> dict[str, bytes]:
        """Those of a group that holds only these values."""
        store: dict[str, Buffer] = {}
        group = zarr.create_group(MemoryStore(store), zarr_format=3)
        for name, dtype in _COLUMNS.items():
            array = group.create_array(
                name,
                shape=(self.n_rows,),
                chunks=(min(self.chunk_rows, self.n_rows),),
                dtype=dtype,
                dimension_names=["row"],
                config={"write_empty_chunks": True},  # so that an absent chunk means damage
            )
            if columns:
                array[start : start + len(columns[name])] = columns[name]
        return {key: content.to_bytes() for key, content in store.items()}


def _require_room(target: Address, *, overwrite: bool) -> None:
    places.refuse_web(target)
    names = places.members(target)
    if names is None or (places.UNFINISHED in names and names.isdisjoint(_SEALS.values())):
        return  # nothing, or what a killed run left
    found = {re.sub(r"\d+", "N", name) for name in names - {places.UNFINISHED}}
    if found not in ({"_SUCCESS", "assigned-N.parquet"}, {"zarr.json", *_COLUMNS}):
        raise places.OutputExists(
            f"{target} exists and was not written by assign, so it is never replaced. "
            "Name another OUT, after the sources."
        )
    if not overwrite:
        raise places.OutputExists(f"{target} already exists. Pass --overwrite to replace it.")
