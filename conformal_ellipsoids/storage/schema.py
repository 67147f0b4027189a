"""The language in which the saved format is declared.

A schema names every key of the file, and says which attribute fills it. Classes may change freely behind it: only
the declaration follows, and the file stays as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from .values import Section


class Codec(Protocol):
    def write(self, value: Any) -> Any: ...
    def read(self, node: Any) -> Any: ...


@dataclass(frozen=True)
class Key:
    """A key whose value is that of `attribute`: plain, or written by `codec`. Either may be None."""

    attribute: str
    codec: Codec | None = None


class Schema:
    """A section of the file. Each keyword is a key, and its value is a `Key`, or just the attribute's name."""

    def __init__(self, build: Callable[..., Any], /, **keys: str | Key) -> None:
        self.build = build
        self.keys = {name: Key(key) if isinstance(key, str) else key for name, key in keys.items()}

    def write(self, value: Any) -> Section:
        section = Section()
        for name, key in self.keys.items():
            part = getattr(value, key.attribute)
            section[name] = part if part is None or key.codec is None else key.codec.write(part)
        return section

    def read(self, node: Section) -> Any:
        arguments = {}
        for name, key in self.keys.items():
            part = node[name]
            arguments[key.attribute] = part if part is None or key.codec is None else key.codec.read(part)
        return self.build(**arguments)


@dataclass(frozen=True)
class ListOf:
    """A list of sections, which is a tuple in memory."""

    codec: Codec

    def write(self, value: Any) -> list[Any]:
        return [self.codec.write(item) for item in value]

    def read(self, node: list[Any]) -> tuple[Any, ...]:
        return tuple(self.codec.read(item) for item in node)


class OneOf:
    """A section whose key "method" says which schema the rest follows."""

    def __init__(self, **schemas: Schema) -> None:
        self.schemas = schemas

    def write(self, value: Any) -> Section:
        method = next(method for method, schema in self.schemas.items() if schema.build is type(value))
        return Section(method=method, **self.schemas[method].write(value))

    def read(self, node: Section) -> Any:
        return self.schemas[node["method"]].read(node)
