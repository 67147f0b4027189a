"""Progress on long work."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """Show a bar on a terminal, and only once the work has taken two seconds."""
    from tqdm import tqdm

    return tqdm(items, description, total, leave=False, disable=None, delay=2)
