"""Chunks that are not stored. Zarr leaves out those that are all fill, and so hides lost ones."""

from collections.abc import Sequence

import zarr

from dcoreset._formats.zarr.grid import Cell, grid_of, is_regular
from dcoreset._formats.zarr.internals import Array, config_of
from dcoreset._system.notices import Notice


def forbids_absent(array: object = None) -> bool:
    """Whether Zarr's `read_missing_chunks` is off, for all arrays or for this one."""
    everywhere = zarr.config.get("array.read_missing_chunks", True)
    return not (everywhere and getattr(config_of(array), "read_missing_chunks", True))


def report(label: str, array: Array, absent: Sequence[Cell], strict: bool) -> tuple[Notice, ...]:
    """The notice of these absent chunks, if there are any. With `strict`, an error."""
    if not absent:
        return ()
    first = _describe(array, min(absent))
    # A host that answers 403 for absent keys may also have refused one that is there.
    state = "absent or forbidden (403)" if getattr(array.store, "refusal", None) else "absent"
    if strict:
        raise ValueError(
            f"The chunk {first} of {label} is {state}, and Zarr's read_missing_chunks is False. "
            "Write it again, or set that to True to read it as the fill value."
        )
    message = (
        f"<count> chunk(s) of {label} are {state}, the first being <first>, and were read as "
        f"holding only the store's fill value {array.fill_value or 0}. Zarr does not write such "
        "chunks, but it reads a lost one the same way: check that the store is complete."
    )
    return (Notice(message, len(absent), first),)


def _describe(array: Array, cell: Cell) -> str:
    key_of = array.metadata.encode_chunk_key
    if not is_regular(array):
        return repr(key_of(cell))
    chunks, shards = grid_of(array)
    corner = [index * size for index, size in zip(cell, chunks, strict=True)]
    ends = (min(at + size, n) for at, size, n in zip(corner, chunks, array.shape, strict=True))
    part = ", ".join(f"{start}:{stop}" for start, stop in zip(corner, ends, strict=True))
    key = key_of(tuple(at // size for at, size in zip(corner, shards or chunks, strict=True)))
    return f"[{part}] in the shard {key!r}" if shards else f"{key!r} at [{part}]"
