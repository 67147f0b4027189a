"""Write a calibrator or a wrapper."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from . import archive
from .kinds import KINDS
from .values import Section


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    state = estimator._fitted
    kind = next(base.__name__ for base in type(estimator).__mro__ if base.__name__ in KINDS)
    options = estimator.get_params(deep=False)
    options.pop("model", None)
    options.pop("estimator", None)
    if isinstance(options["random_state"], np.random.Generator | np.random.RandomState):
        options["random_state"] = None  # spent: all that it decided is in the state
    content = Section(options=Section(options))
    content[KINDS[kind].section] = KINDS[kind].codec.write(state)
    for name, key in KINDS[kind].extras.items():
        part = getattr(estimator, key.attribute, None)
        content[name] = None if part is None or key.codec is None else key.codec.write(part)
    archive.write(path, kind, content)
