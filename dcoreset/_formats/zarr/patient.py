"""A store that tries again after passing failures, and tells absent keys from forbidden ones."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from zarr.abc.store import RangeByteRequest, Store

from dcoreset._formats.zarr.internals import (
    Intercepting,
    default_buffer_prototype,
    file_info,
    sync,
    unwrapped,
)
from dcoreset._io.digest import digest, remote_version
from dcoreset._io.remote import Address, is_transient, pauses, status_of

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer, BufferPrototype

T = TypeVar("T")

_NO_SUCH_KEY = "no-such-key"


class PatientStore(Intercepting):
    """Its errors are plain `OSError`s that hold no secret of `address`.

    Some hosts answer 403 for what is absent, as S3 does where listing is not allowed. We believe
    that only of a host that also refuses a key that no store has, and keep the `refusal` to tell.
    """

    def __init__(self, store: Store, address: Address | None = None) -> None:
        super().__init__(store)
        self.address = address or Address("")
        self.query = self.address.query if self.address.on_web else ""  # it follows each key
        self.refusal: OSError | None = None

    @property
    def read_only(self) -> bool:
        return True  # so that Zarr needs no copy of it to open it for reading

    async def get(
        self, key: str, prototype: "BufferPrototype", byte_range: Any = None
    ) -> "Buffer | None":
        get = super().get
        return await self._ask(lambda name: get(name, prototype, byte_range), key)

    async def exists(self, key: str) -> bool:
        if await self._ask(super().exists, key):
            return True
        # On the web, fsspec answers no after any failure. Only reading tells which it was.
        return await self.get(key, default_buffer_prototype(), RangeByteRequest(0, 1)) is not None

    def version(self, key: str) -> object:
        """What changes with the key's content: its size, time and ETag, or else a hash of it."""
        return sync(self._ask(self._version, key))

    async def _version(self, key: str) -> object:
        try:
            if info := await file_info(unwrapped(self), key):
                return remote_version(info)
        except FileNotFoundError as error:
            if status_of(error) in (None, 404) and not is_transient(error):
                return None
            raise
        chunk = await super().get(key, default_buffer_prototype())
        return None if chunk is None else digest([np.asarray(chunk.as_numpy_array())])

    async def _ask(self, request: Callable[[str], Awaitable[T]], key: str) -> T | None:
        waits = pauses()
        while True:
            try:
                return await request(key + self.query)
            except MemoryError:
                raise
            except Exception as error:
                pause = next(waits, None) if is_transient(error) else None
                refused = status_of(error) == 403 or isinstance(error, PermissionError)
                cause = self.address.hide(f"{type(error).__name__}: {error}")
                failure = type(self.address.explain(error))(cause)
            if pause is None:
                break
            await asyncio.sleep(pause)
        if refused and key == _NO_SUCH_KEY:
            self.refusal = failure
        elif refused and self.refusal is None:
            await self.get(_NO_SUCH_KEY, default_buffer_prototype())
        if refused and self.refusal:
            return None
        raise failure  # out here it has no context, which would show the whole URL
