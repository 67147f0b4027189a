"""The ids of series, which files and libraries hand back in another type: 7 as "7" or 7.0, and "007" as 7."""

from __future__ import annotations

import re
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, listing

WHOLE_NUMBER = re.compile(r"(-?[0-9]{1,18})(\.0+)?")  # 18 digits fit in 64 bits
NUMERIC = ("integer", "floating", "mixed-integer-float")


def id_hashes(ids: pd.Index) -> Array:
    """Return a number for each id that depends on nothing else, so that any split of a panel draws one sample."""
    return (pd.util.hash_array(np.asarray(ids), categorize=False) >> np.uint64(2)).astype(np.int64)


def hashes_like(ids: pd.Index, known: pd.Index | None) -> Array:
    """Return the hashes that distinct `ids` have when they are written like the `known` ones."""
    ids = pd.Index(np.asarray(ids))
    if known is None:
        return id_hashes(ids)
    written = written_like(ids, known)
    if written.dtype != object or known.dtype == object:
        return id_hashes(written)
    # A number's hash must not depend on whether there is text beside it.
    is_number = np.array([isinstance(each, Real) for each in written], dtype=bool)
    hashes = id_hashes(written)
    hashes[is_number] = id_hashes(written[is_number].astype(known.dtype))
    return hashes


def written_like(ids: pd.Index, known: pd.Index) -> pd.Index:
    """Return `ids`, which may repeat, in the type of the `known` ones. Text that is no whole number stays text.

    Text is never matched loosely to text: "07" and "7" are two series.
    """
    if not len(ids) or not len(known) or (ids.dtype == known.dtype and ids.dtype.kind != "O"):
        return ids
    if ids.nlevels > 1 or known.nlevels > 1:
        return ids
    if ids.inferred_type == known.inferred_type == "string":
        return ids
    codes, distinct = ids.factorize()
    distinct = pd.Index(np.asarray(distinct))
    known = pd.Index(np.asarray(known))
    rewrite = _as_numbers if known.inferred_type in NUMERIC else _as_known_text
    written = rewrite(distinct, known)
    if written.has_duplicates:
        raise ValueError(
            f"The ids {listing(distinct[written.duplicated(keep=False)])} stand for the same series, since the earlier "
            f"ids are written like {listing(known, 3)}. Give the ids one type in all frames."
        )
    return written[codes].rename(ids.name)


def _whole_number(label: Any) -> int | None:
    if isinstance(label, str) and (found := WHOLE_NUMBER.fullmatch(label)):
        return int(found[1])
    if isinstance(label, Integral) or (isinstance(label, float) and label.is_integer()):
        return int(label)
    return None


def _as_numbers(ids: pd.Index, known: pd.Index) -> pd.Index:
    if ids.dtype.kind not in "iu":
        numbers = [_whole_number(label) for label in ids.tolist()]
        labels = [label if number is None else number for label, number in zip(ids, numbers, strict=True)]
        ids = pd.Index(labels, tupleize_cols=False)
    if ids.dtype.kind in "iu" and known.dtype.kind in "fO":
        return ids.astype(known.dtype)
    return ids


def _as_known_text(ids: pd.Index, known: pd.Index) -> pd.Index:
    """Return distinct `ids` as the `known` ones write them, where those are text, or a mix of text and numbers."""
    is_known = ids.isin(known)
    if is_known.all():
        return ids
    by_number: dict[int | None, list[Any]] = {}
    for label in known.tolist():
        by_number.setdefault(_whole_number(label), []).append(label)
    is_text = known.inferred_type == "string"
    width = _padded_width(known)
    labels = ids.tolist()
    for position in np.flatnonzero(~is_known):
        label = labels[position]
        number = _whole_number(label)
        if number is None:
            continue
        matches = [each for each in by_number.get(number, []) if isinstance(each, str) != isinstance(label, str)]
        if len(matches) > 1:
            raise ValueError(f"The id {label!r} could be any of the series {listing(matches)}. Pass the ids as text.")
        if matches:
            labels[position] = matches[0]
        elif is_text and not isinstance(label, str):
            labels[position] = str(number).zfill(width)
    return pd.Index(labels, tupleize_cols=False)


def _padded_width(known: pd.Index) -> int:
    """Return the length to which zeros pad all these ids, or 0."""
    if known.inferred_type != "string":
        return 0
    lengths = known.str.len().unique()
    if len(lengths) == 1 and known.str.startswith("0").any():
        return int(lengths[0])
    return 0
