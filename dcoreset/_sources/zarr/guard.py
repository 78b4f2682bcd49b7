"""Checks for truncated chunks that Zarr would turn into wrong numbers without a word.

It takes an empty shard for one that was never written, and Blosc reads on past the end of a chunk.
"""

from typing import Any

import zarr
from zarr.abc.store import RangeByteRequest, Store
from zarr.storage import StorePath, WrapperStore

from dcoreset._sources.zarr.internals import Array


def check_blosc(header: bytes, size: int) -> None:
    """Refuse a chunk of `size` bytes that is shorter than its header says."""
    if size < 16 or size < int.from_bytes(header[12:16], "little"):
        raise EOFError(f"the chunk has {size} bytes, fewer than its header says")


class _CheckedStore(WrapperStore[Store]):
    holds_blosc = False

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        chunk = await super().get(key, prototype, byte_range)
        if chunk is None:
            return None
        if not len(chunk):
            raise EOFError("the chunk is empty")
        if isinstance(byte_range, RangeByteRequest):
            if len(chunk) != (wanted := byte_range.end - byte_range.start):
                raise EOFError(f"asked for {wanted} bytes of a shard and got {len(chunk)}")
        elif self.holds_blosc:
            check_blosc(chunk[:16].to_bytes(), len(chunk))
        return chunk


def guarded(array: Array) -> Array:
    """The same array, with its chunks checked as they are fetched."""
    metadata, store = array.metadata, _CheckedStore(array.store)
    if metadata.zarr_format == 2:
        outermost = metadata.compressor.codec_id if metadata.compressor else ""
    else:
        outermost = str(metadata.codecs[-1].to_dict()["name"])
    store.holds_blosc = outermost in ("blosc", "numcodecs.blosc")
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, array.path)))
