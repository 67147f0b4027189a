"""What offices write beside a value or in its place: flags, footnote marks, and marks for missing."""

from __future__ import annotations

import re

MISSING_WORDS = {"na", "n/a", "n.a.", "n.a", "nan", "null", "none", "#n/a", "#na", "<na>", "nat", "n.d.", "nd", "x"}
_NO_VALUE = re.compile(r"(?:[^\w∞]|_)*|\([a-z]{1,2}\)|\[[a-z]{1,3}\]", re.I)  # as in "..", ":", "(D)" and "[x]"
_FOOTNOTE = r"[*#†‡§¹²³⁴⁵⁶⁷⁸⁹⁰⁾]+|\[[\w ,]{1,12}\]|\((?:[a-z]{1,3}|\d)\)| \d\)"
# Letters that may be a multiplier or a unit, such as k and m, are no flags. Nor is the name of a month.
_LETTERS = r" (?!feb|apr|sep|dec|bn)[abcdefinprsuvxz]{1,3}|(?<=\d)[epr]"
_MARK_AFTER = re.compile(rf"(?<=\S)\s*(?:{_FOOTNOTE}|{_LETTERS})$", re.I)
_MARK_BEFORE = re.compile(r"^(?:[*†‡]+|[epr] |\([epr]\))\s*(?=[-+]?\d)")
_FOOTNOTES_AFTER = re.compile(rf"(?<=\S)(?:\s*(?:{_FOOTNOTE})| [epr]){{1,3}}$", re.I)
MAX_MARKED_LENGTH = 60  # a longer cell is prose, on which the patterns would only be slow


def unflagged(cell: str) -> str:
    """Return a value without its flags and footnote marks.

    >>> unflagged("1234.5 ep"), unflagged("17.2(p)*"), unflagged(": u"), unflagged("3 km")
    ('1234.5', '17.2', ':', '3 km')
    """
    if len(cell) > MAX_MARKED_LENGTH or (cell[:1] + cell[-1:]).isdecimal():
        return cell
    while (shorter := _MARK_AFTER.sub("", cell)) != cell:
        cell = shorter
    return _MARK_BEFORE.sub("", cell)


def without_footnotes(cell: str) -> str:
    """Return a time or a name without its footnote marks, as in "2024 Q1 [p]"."""
    if len(cell) > MAX_MARKED_LENGTH:
        return cell
    return _FOOTNOTES_AFTER.sub("", cell)


def is_missing(cell: str) -> bool:
    """Return whether a cell says that it has no value, in any column."""
    if cell[-1:].isdigit():
        return False
    return any(each.casefold() in MISSING_WORDS or _NO_VALUE.fullmatch(each) for each in (cell, unflagged(cell)))


def is_own_mark(cell: str, count: int) -> bool:
    """Return whether text that stands `count` times among numbers is the publisher's mark for missing, and no slip."""
    if any(map(str.isdigit, cell)) or cell.casefold().lstrip("+-") in ("inf", "infinity", "∞"):
        return False
    return len(cell) == 1 or count > 1
