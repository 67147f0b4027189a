"""The decorator of every compiled function, and its cache on disk. A cache that fails costs time, and never a call.

Numba's own cache keeps an index beside numbered files of code. It trusts both, and writes the index first, so a full
disk or a second version can leave an index that points at the wrong code. Here each piece of code has one file, which
is named after all that went into it, is written whole or not at all, and starts with its checksum.
"""

from __future__ import annotations

import hashlib
import marshal
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import is_jitted

from ..atomic import replacing

OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # lets sums vectorise; NaN and infinity keep their meaning
}
CHECKSUM_BYTES = hashlib.sha256().digest_size
NAME_DIGITS = 32  # of a hash: enough never to collide, and short enough for the paths of Windows
MARSHAL_VERSION = 2  # the last whose bytes do not depend on which objects a process happens to share


def compiled(function: Callable[..., Any]) -> Any:
    """Return `function` compiled by Numba at its first call, or read from the cache if an earlier process did that."""
    dispatcher = numba.njit(**OPTIONS)(function)
    with suppress(Exception):  # with nowhere to write the cache, each process compiles afresh
        dispatcher._cache = _OptionalCache(function)
    return dispatcher


class _OptionalCache(FunctionCache):
    """Numba's cache with our files. Whatever goes wrong in it counts as a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CodeFiles(Path(self.cache_path), function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _CodeFiles:
    """The machine code of one function, a file for each of Numba's keys: the arguments' types and the processor."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self.folder = folder
        self.function = function

    def load(self, key: Any) -> Any:
        path = self._path(key)
        content = path.read_bytes()
        code = content[CHECKSUM_BYTES:]
        if content[:CHECKSUM_BYTES] != _checksum(path, code):
            return None  # damaged machine code would crash the process, and raise nothing
        return pickle.loads(code)

    def save(self, key: Any, data: Any) -> None:
        path = self._path(key)
        code = dumps(data)
        with replacing(path) as file:
            file.write(_checksum(path, code) + code)

    def flush(self) -> None:
        """Keep the files: changed code has another name."""

    def _path(self, key: Any) -> Path:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        options = OPTIONS | {"fastmath": sorted(OPTIONS["fastmath"])}
        recipe = repr((key, versions, options, list(_ingredients(self.function))))
        digest = hashlib.sha256(recipe.encode()).hexdigest()
        return self.folder / f"{self.function.__name__}-{digest[:NAME_DIGITS]}.nbc"


def _checksum(path: Path, code: bytes) -> bytes:
    """It covers the name too, so that one file cannot pass for another."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _ingredients(function: Any) -> Iterator[Any]:
    """Yield what Numba builds into a function: its code, and the constants and functions that it uses from any file."""
    yield marshal.dumps(function.__code__, MARSHAL_VERSION)
    yield function.__defaults__
    for name in _names(function.__code__):
        value = function.__globals__.get(name)
        if is_jitted(value) and value.py_func is not function:
            yield from _ingredients(value.py_func)
        elif isinstance(value, np.ndarray | np.generic):
            yield value.tolist()
        elif isinstance(value, int | float | str | tuple):
            yield value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
