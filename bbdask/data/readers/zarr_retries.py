"""A remote Zarr store whose reads are tried again, as Zarr goes past our file system's wrapper."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any

from zarr.storage import FsspecStore, WrapperStore

from bbdask.data.locations import Location
from bbdask.data.retries import may_pass, pauses


def zarr_store(folder: Location) -> Any:
    if folder.local:
        return folder.path
    mapper = folder.fs.get_mapper(folder.path)
    if not folder.fs.async_impl:
        return mapper
    return _RetryingStore(FsspecStore.from_mapper(mapper, read_only=True))


class _RetryingStore(WrapperStore[Any]):
    async def get(self, *arguments: Any, **options: Any) -> Any:
        return await _retried(partial(super().get, *arguments, **options))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        list_once = super().list_dir

        async def names() -> list[str]:
            return [name async for name in list_once(prefix)]

        for name in await _retried(names):
            yield name


async def _retried(request: Callable[[], Awaitable[Any]]) -> Any:
    for pause in pauses():
        try:
            return await request()
        except Exception as error:
            if not may_pass(error):
                raise
        await asyncio.sleep(pause)
    return await request()
