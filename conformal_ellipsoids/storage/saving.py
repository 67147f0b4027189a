"""Write a calibrator or a wrapper, and make sure that the file gives it back."""

from __future__ import annotations

import os
from typing import Any, BinaryIO

from ..atomic import replacing
from . import archive
from .comparison import first_difference
from .kinds import KINDS, Kind
from .loading import restore
from .values import Section

REMEDY = "Nothing was written. Use plainer labels, covariates or options, or pickle the object."


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a draft, and put it in the place of `path` only once it has read back the same."""
    kind = next(base.__name__ for base in type(estimator).__mro__ if base.__name__ in KINDS)
    content = _content(estimator, KINDS[kind])
    with replacing(path) as draft:
        archive.write(draft, kind, content)
        _check_reads_back(draft, os.fspath(path), content)


def _content(estimator: Any, kind: Kind) -> Section:
    state = estimator._fitted
    options = estimator.get_params(deep=False)
    options.pop("model", None)
    options.pop("estimator", None)
    content = Section(options=Section(options))
    content[kind.section] = kind.codec.write(state)
    for name, key in kind.extras.items():
        part = getattr(estimator, key.attribute, None)
        content[name] = None if part is None or key.codec is None else key.codec.write(part)
    return content


def _check_reads_back(draft: BinaryIO, name: str, content: Section) -> None:
    """Open the draft as `load` would, short of the model."""
    draft.flush()
    try:
        _, kind, read = archive.read(draft, name)
        changed = first_difference(content, read)
        restore(KINDS[kind], read, None)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # the same ways in which `load` can fail
        raise ValueError(
            f"Cannot save {name}: load could not open it ({type(error).__name__}: {error!s:.100}). {REMEDY}"
        ) from error
    if changed is not None:
        raise ValueError(f"Cannot save {name}: {changed} would not read back the same. {REMEDY}")
