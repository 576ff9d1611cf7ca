"""Numba's cache on disk, but one in which a damaged entry is only a miss.

A full disk or a crash can leave a file cut short. Numba then raises an error from `pickle` in every
later process, and damaged machine code can crash it outright.
"""

import pickle
import zlib
from pathlib import Path

from numba.core.caching import IndexDataCacheFile
from numba.core.dispatcher import Dispatcher

CHECKSUM_BYTES = 4


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(CHECKSUM_BYTES)


class _CheckedFiles(IndexDataCacheFile):
    """The files of one function. Each pickle has a checksum after it, which `pickle` ignores."""

    def _dump(self, item: object) -> bytes:
        content = super()._dump(item)
        return bytes(content + _checksum(content))

    def _load_index(self) -> dict[object, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # A damaged pickle can raise nearly anything.
            return {}

    def _load_data(self, name: str) -> object:
        stored = Path(self._data_path(name)).read_bytes()
        content, checksum = stored[:-CHECKSUM_BYTES], stored[-CHECKSUM_BYTES:]
        return pickle.loads(content) if content and _checksum(content) == checksum else None


def survive_damage(compiled: Dispatcher) -> None:
    """Have a cached function compile again, and mend its files, if they cannot be read."""
    compiled._cache._cache_file.__class__ = _CheckedFiles
