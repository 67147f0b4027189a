"""Checks of the arguments that every layer takes, so that each is refused in one voice."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

MAX_DIMENSION = 2000


def check_share(value: Any, name: str, *, allow_one: bool = False) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and (0 < value < 1 or (allow_one and value == 1)):
        # Through str, so that float32(0.9) means 0.9 and not 0.89999998.
        return float(str(value)) if isinstance(value, np.floating) else float(value)
    hint = f"; did you mean {float(value) / 100:g}?" if is_number and 1 < value < 100 else "."
    span = "above 0 and at most 1" if allow_one else "strictly between 0 and 1"
    raise ValueError(f"{name} must be a number {span}, got {value!r}{hint}")


def check_levels(values: Any, name: str) -> list[float]:
    """Return one share or several as a list, in their order and without repeats."""
    levels = [values] if np.ndim(values) == 0 else list(values)
    if not levels:
        raise ValueError(f"{name} is empty. Pass one level or more, such as [0.1, 0.5, 0.9].")
    return list(dict.fromkeys(check_share(level, name) for level in levels))


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def check_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, got {value!r}.")
    return value


def check_dimension(dimension: int) -> None:
    """Refuse a region whose matrices would take minutes and gigabytes."""
    if dimension > MAX_DIMENSION:
        raise ValueError(
            f"{dimension:,} joint dimensions are above the limit of {MAX_DIMENSION:,}. Shorten the horizon, "
            "take fewer targets at a time, or use PanelCalibrator or PanelForecaster for one region a series."
        )


def check_memory(n_bytes: int, subject: str, remedy: str) -> None:
    """Refuse a result that cannot fit in memory, before any of it is made."""
    available = _memory()
    if n_bytes > available:
        raise ValueError(
            f"{subject} take {n_bytes / 2**30:,.1f} GiB, and at most {available / 2**30:,.1f} GiB of memory are free. "
            f"{remedy}"
        )


def _memory() -> int:
    """Return the bytes that this process may still take: what the machine has free, within a container's limit."""
    import psutil

    available = int(psutil.virtual_memory().available)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            available = min(available, int(Path(path).read_text(encoding="ascii")))
    return available


@functools.lru_cache
def share_of(n: int, share: float) -> int:
    """Return ceil(share × n) in exact arithmetic.

    In floats 75 * 0.68 lands just above 51, which would round up to 52.

    >>> share_of(75, 0.68)
    51
    """
    return math.ceil(n * Fraction(str(share)))


def generator(random_state: Seed) -> np.random.Generator:
    """Return a generator for a seed, a generator, or scikit-learn's kind of random state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1))
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        check_count(random_state, "random_state", minimum=0)
    return np.random.default_rng(random_state)


def counted(n: int, noun: str) -> str:
    """Return '1 row' or '2 rows'."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Return the first few items as text for a message."""
    head = list(islice(items, most + 1))
    texts = [repr(str(item)) if isinstance(item, str) else str(item) for item in head[:most]]
    if len(head) > most:
        texts.append("...")
    return ", ".join(texts)
