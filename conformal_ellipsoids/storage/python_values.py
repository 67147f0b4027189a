"""The parts of Python's own values, other than times."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any
from uuid import UUID

WRITTEN_AS_TEXT = {
    "float": float,
    "complex": complex,
    "decimal": Decimal,
    "fraction": Fraction,
    "uuid": UUID,
    "path": Path,
}
COLLECTIONS: dict[str, type[Collection[Any]]] = {"tuple": tuple, "set": set, "frozenset": frozenset}


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the type and the parts of a value, or None if it is not of this family."""
    for kind, scalar in WRITTEN_AS_TEXT.items():
        if isinstance(value, scalar):
            return kind, {"text": str(value)}
    for kind, collection in COLLECTIONS.items():
        if isinstance(value, collection):
            return kind, {"items": list(value)}
    if isinstance(value, bytes):
        return "bytes", {"text": value.hex()}
    if isinstance(value, range):
        return "integers", {"start": value.start, "stop": value.stop, "step": value.step}
    if isinstance(value, Mapping):
        return "mapping", {"keys": list(value), "values": list(value.values())}
    if _stands_for_list(value):
        return "list", {"items": list(value)}
    return None


def _stands_for_list(value: Any) -> bool:
    """Return whether a value is one of Python's own that stands for a list, such as the keys of a dict."""
    return isinstance(value, Collection) and type(value).__module__ in ("builtins", "collections")


BUILDERS: dict[str, Any] = {
    "float": lambda text: float(text),
    "complex": lambda text: complex(text),
    "decimal": lambda text: Decimal(text),
    "fraction": lambda text: Fraction(text),
    "uuid": lambda text: UUID(text),
    "path": lambda text: Path(text),
    "bytes": lambda text: bytes.fromhex(text),
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "list": lambda items: items,
    "integers": lambda start, stop, step: range(start, stop, step),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
}
