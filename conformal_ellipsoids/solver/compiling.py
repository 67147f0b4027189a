"""The decorators of the loops that Numba compiles.

Compiling a loop takes about a second, in every fresh container. A small job runs it sooner than that in Python. So
most loops are `compiled_when_busy`: one source, which is interpreted until its work would have paid for compiling.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from .code_cache import CodeCache

Function = TypeVar("Function", bound=Callable[..., Any])

EXACT: dict[str, Any] = {"error_model": "numpy", "fastmath": False}  # rounds as Python does, to the last bit
FAST_MATH = ("arcp", "contract", "nsz", "reassoc")  # lets sums vectorise; NaN and infinity keep their meaning
INTERPRETED_LINES = 1_500_000  # that Python runs in about the time that it takes to compile a loop

# By module: the loops of one module serve the same data, so when one of them is busy the others will be too.
_lines_run: defaultdict[str, float] = defaultdict(float)


def compiled(function: Callable[..., Any]) -> Any:
    """Return `function` compiled at its first call, or read from the cache. It may round otherwise than Python."""
    return _dispatcher(function, FAST_MATH)


def compiled_when_busy(count_lines: Callable[..., float]) -> Callable[[Function], Function]:
    """Return a decorator for a loop that leaves its arguments unchanged. Either way it gives the very same numbers.

    `count_lines` takes the loop's arguments, and returns roughly how many lines that call will run.
    """

    def decorate(function: Any) -> Any:
        dispatcher = _dispatcher(function, ())
        is_cached = functools.cache(lambda: isinstance(dispatcher._cache, CodeCache) and dispatcher._cache.has_code())

        @functools.wraps(function)
        def run(*arguments: Any) -> Any:
            _lines_run[function.__module__] += count_lines(*arguments)
            if _lines_run[function.__module__] < INTERPRETED_LINES and not is_cached():
                # Python raises on log(0) or 0 / 0, where the compiled loop goes on with infinity or NaN.
                with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                    return function(*arguments)
            return dispatcher(*arguments)

        return run

    return decorate


def subroutine(function: Function) -> Function:
    """Let compiled loops call `function`. It stays a plain function for all other callers."""
    return register_jitable(**EXACT)(function)


def _dispatcher(function: Callable[..., Any], fast_math: tuple[str, ...]) -> Any:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath=set(fast_math) or False)(function)
    with suppress(Exception):  # with nowhere to write the cache, each process compiles afresh
        dispatcher._cache = CodeCache(function, repr(fast_math))
    return dispatcher
