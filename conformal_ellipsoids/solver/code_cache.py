"""Compiled code on disk. A cache that fails costs time, and never a call.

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
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from ..atomic import replacing

CHECKSUM_BYTES = hashlib.sha256().digest_size
NAME_DIGITS = 16  # of a hash: enough never to collide, and short enough for the paths of Windows
MARSHAL_VERSION = 2  # the last whose bytes do not depend on which objects a process happens to share


class CodeCache(FunctionCache):
    """Numba's cache with our files. Whatever goes wrong in it counts as a miss."""

    def __init__(self, function: Callable[..., Any], options: str) -> None:
        super().__init__(function)
        self._cache_file: Any = _CodeFiles(Path(self.cache_path), function, options)

    def has_code(self) -> bool:
        """Return whether an earlier process compiled this very function."""
        with suppress(Exception):
            return any(self._cache_file.folder.glob(f"{self._cache_file.prefix}-*.nbc"))
        return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _CodeFiles:
    """The machine code of one function, a file for each of Numba's keys: the arguments' types and the processor."""

    def __init__(self, folder: Path, function: Callable[..., Any], options: str) -> None:
        self.folder = folder
        self.function = function
        self.options = options

    @cached_property
    def prefix(self) -> str:
        """How the files' names start. It is made on first use, when the function's whole module has been defined."""
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        return f"{self.function.__name__}-{_digest((versions, self.options, list(_ingredients(self.function))))}"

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
        return self.folder / f"{self.prefix}-{_digest(key)}.nbc"


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:NAME_DIGITS]


def _checksum(path: Path, code: bytes) -> bytes:
    """It covers the name too, so that one file cannot pass for another."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _ingredients(function: Any) -> Iterator[Any]:
    """Yield what Numba builds into a function: its code, and the constants and functions that it uses from any file."""
    yield marshal.dumps(function.__code__, MARSHAL_VERSION)
    yield function.__defaults__
    for name in _names(function.__code__):
        value = function.__globals__.get(name)
        value = getattr(value, "py_func", value)
        if isinstance(value, FunctionType) and value is not function:
            yield from _ingredients(value)
        elif isinstance(value, np.ndarray | np.generic):
            yield value.tolist()
        elif isinstance(value, int | float | str | tuple):
            yield value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
