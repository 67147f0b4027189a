"""Parts of a year as people name them: months in several languages, quarters, halves and weeks."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from .marks import without_footnotes

UNITS = ("year", "half", "quarter", "month", "week", "day")  # from the coarsest
MONTHS_IN = {"year": 12, "half": 6, "quarter": 3, "month": 1}
PER_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12, "week": 53, "day": 366}
_MONTH_NAMES = [  # in English, German, French, Spanish, Italian, Portuguese and Dutch, without accents
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
_MONTH_OF = {  # a name may be cut short, down to three letters
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_UNIT_WORDS = {
    "half": "h|s|half|semester",
    "quarter": "q|k|t|qtr|quarter|quartal|trimestre",
    "month": "m|mm|month",
    "week": "w|wk|week",
}
_NUMBERED = [
    (unit, re.compile(rf"(?:{words})[ .]?(\d\d?)|(\d\d?)(?:st|nd|rd|th|\.)? ?(?:{words})"))
    for unit, words in _UNIT_WORDS.items()
]
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_WHOLE_YEAR = re.compile(r"annual.*|year.*|total|average|a0?1|m13|q0?5")  # M13 is a year's figure among its months


class YearPart(NamedTuple):
    unit: str
    number: int  # from 1

    @property
    def first_month(self) -> int:
        return MONTHS_IN[self.unit] * (self.number - 1) + 1


def year_part(cell: str) -> YearPart | None:
    """Return the part of a year that a cell names, or None.

    >>> year_part("März"), year_part("3rd quarter")
    (YearPart(unit='month', number=3), YearPart(unit='quarter', number=3))
    """
    text = unicodedata.normalize("NFKD", without_footnotes(cell)).encode("ascii", "ignore").decode()
    text = text.casefold().strip(" .")
    if text in _MONTH_OF:
        return YearPart("month", _MONTH_OF[text])
    if text in _ROMAN:
        return YearPart("quarter", _ROMAN[text])
    if _WHOLE_YEAR.fullmatch(text):
        return YearPart("year", 1)
    for unit, pattern in _NUMBERED:
        if found := pattern.fullmatch(text):
            number = int(found[1] or found[2])
            if 1 <= number <= PER_YEAR[unit]:
                return YearPart(unit, number)
    return None


def finest(units: set[str]) -> str:
    return max(units, key=UNITS.index)
