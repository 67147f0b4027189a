"""The method `save`. The format knows the classes, so they cannot know it, and are given a writer instead."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, ClassVar


class Savable:
    """The package's `__init__` registers the writer. Python runs it before any class is imported or unpickled."""

    _writer: ClassVar[Callable[[Any, str | os.PathLike[str]], None]]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration, online state included, for `load`. A wrapped model is not saved."""
        Savable._writer(self, path)


def register_writer(writer: Callable[[Any, str | os.PathLike[str]], None]) -> None:
    """Make `save` call `writer(estimator, path)`."""
    Savable._writer = writer
