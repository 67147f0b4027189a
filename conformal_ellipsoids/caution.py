"""The kinds of warning, each of which can be silenced or made an error by its class."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path

PACKAGE = str(Path(__file__).parent)


class CoverageWarning(UserWarning):
    """The promised rate may not hold, or rests on a model of the errors where data should back it."""


class InputWarning(UserWarning):
    """A part of the input was left out, or was read in a way that you may not have meant."""


class ModelWarning(UserWarning):
    """The wrapped model failed on some series, or did not repeat its own forecast."""


def warn(category: type[UserWarning], message: str) -> None:
    """Give a warning that points at the line of the user's own program."""
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)
