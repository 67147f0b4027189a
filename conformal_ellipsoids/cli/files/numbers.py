"""Numbers as people write them: decimal commas, thousands separators, currency and percent signs, and flags."""

from __future__ import annotations

import re

from .marks import unflagged

_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width digits and signs
_SIGNS_AND_BODY = re.compile(
    r"^(?P<open>\()?(?P<sign>[-+]?)\s*(?:[$€£¥₹]\s*)?(?P<body>.*?)\s*[$€£¥₹]?(?P<percent>%)?(?P<minus>-)?(?(open)\))$",
    re.S,
)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    group = f"[{grouping} '’]"
    plain = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2}})*(?:{group}\d{{3}})+(?:{mark}\d*)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped})", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read_number(cell: str, decimal: str) -> float | None:
    """Return the number that `cell` is under this decimal mark, or None if it is none.

    >>> read_number("1.234,5", ","), read_number("($1,234.50)", "."), read_number("1,5", ".")
    (1234.5, -1234.5, None)
    """
    if cell.startswith("<") and not cell.startswith("<<"):  # below a limit of detection
        limit = read_number(cell[1:].strip(), decimal)
        if limit is None or limit <= 0:
            return None
        return limit / 2
    text = re.sub(r"\s", " ", cell.translate(_NARROW)).replace("−", "-").replace("–", "-").lstrip("'")
    parts = _SIGNS_AND_BODY.match(unflagged(text))
    if parts is None or not _PATTERNS[decimal].fullmatch(parts["body"]):
        return None
    n_negations = bool(parts["open"]) + (parts["sign"] == "-") + bool(parts["minus"])
    if n_negations + parts["body"].startswith("-") > 1:
        return None
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", parts["body"]).replace(",", ".")
    value = _from_percent(digits) if parts["percent"] else float(digits)
    return -value if n_negations else value


def _from_percent(digits: str) -> float:
    if "e" in digits.lower():
        return float(digits) / 100
    return float(f"{digits}e-2")  # dividing would turn 1.1% into 0.011000000000000001


def is_number(cell: str) -> bool:
    return any(read_number(cell, decimal) is not None for decimal in ".,")


def marks_shown(cells: list[str]) -> set[str]:
    """Return the decimal marks that some of the cells cannot do without."""
    shown = set()
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [decimal for decimal in ".," if read_number(cell, decimal) is not None]
            if len(fits) == 1:
                shown.add(fits[0])
    return shown
