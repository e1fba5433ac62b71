"""What the text of one cell says: a number, an interval, nothing, or a level spelled some way."""

import math
import re
import unicodedata
from typing import Any

# As R, SAS, Stata and spreadsheets write a missing value. "None" is a common level, so it is
# missing only among numbers.
MISSING_LEVELS = {"", ".", "NA", "NaN", "nan", "<NA>", "#N/A"}
MISSING_NUMBERS = {text.lower() for text in MISSING_LEVELS} | {"n/a", "none", "null"}
FLAG_WORDS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}

_COMMA_NUMBER = re.compile(r"[+-]?[\d. ]*,\d+([.,]\d+)*([eE][+-]?\d+)?")
_NUMBER = r"[+-]?(?:(?:\d+(?:\.\d+)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
_LOWER = rf"(?P<lower>{_NUMBER})"
_UPPER = rf"(?P<upper>{_NUMBER})"
_INTERVALS = [
    re.compile(rf"<=? ?{_UPPER}"),
    re.compile(rf">=? ?{_LOWER}"),
    re.compile(rf"{_LOWER} ?\+"),
    re.compile(rf"{_LOWER} ?(?:-|to|\.\.|~) ?{_UPPER}"),
    re.compile(rf"[(\[\]] ?{_LOWER} ?[,;] ?{_UPPER} ?[)\]\[]"),
]
# Not NFKC, which would read 10² as 102.
_FULL_WIDTH = {0xFF01 + k: chr(0x21 + k) for k in range(94)}
_SIGNS = {"≤": "<=", "≦": "<=", "≥": ">=", "≧": ">=", "∞": "inf", "−": "-", "–": "-", "—": "-"}
_TO_ASCII = _FULL_WIDTH | {ord(sign): spelled for sign, spelled in _SIGNS.items()}

_STRAY_MARKS = re.compile(
    r"""
    </?[a-z][^<>]*> | \x1b\[[\d;]*m             # HTML tags and a terminal's colours
    | [\x00-\x1f\xad\u200b-\u200f\u2060\ufeff]  # invisible characters
    | [\u0300-\u036f]                           # accents
    | [!?'"`*_‘’“”。、]
    | (?<!\d)[ ] | [ ](?!\d)                    # spaces, unless they part two numbers
    | [.,;:](?!\d)                              # punctuation, unless it is part of a number
    | (?<=[^\W\d])[-‐–](?=[^\W\d])              # a hyphen between letters
    """,
    re.VERBOSE,
)


def read_number(value: Any) -> float | None:
    """NaN for what is missing, and None for what is no number."""
    if isinstance(value, str):
        value = value.strip().replace("\N{MINUS SIGN}", "-")
        if value.lower() in MISSING_NUMBERS:
            return math.nan
        if "_" in value:
            return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def in_ascii(value: Any) -> Any:
    """Text with its full-width characters and mathematical signs spelled in ASCII."""
    return value.translate(_TO_ASCII) if isinstance(value, str) else value


def read_interval(value: Any) -> tuple[float, float] | None:
    """The two ends of "3", "<3", ">3" or "2-3"; None for anything else."""
    value = in_ascii(value)
    number = read_number(value)
    if number is not None:
        return (number, number) if math.isfinite(number) else None
    spelled = tidy(str(value)).lower()
    for pattern in _INTERVALS:
        if found := pattern.fullmatch(spelled):
            ends = found.groupdict()
            return float(ends.get("lower", "-inf")), float(ends.get("upper", "inf"))
    return None


def is_comma_number(value: Any) -> bool:
    return _COMMA_NUMBER.fullmatch(str(value).strip()) is not None


def is_blank(value: Any) -> bool:
    """Whether this is text that stands for a missing value."""
    return isinstance(value, str) and value.strip() in MISSING_LEVELS


def tidy(spelled: str) -> str:
    """With single spaces, none at the ends, and accents in one encoding. The meaning stays."""
    return " ".join(unicodedata.normalize("NFC", spelled).split())


def skeleton(spelled: str) -> str:
    """What is left without case, width, accents and stray marks. Texts that share it may be one
    level mistyped. Signs are kept, since "A", "A+" and "A-" differ."""
    return _STRAY_MARKS.sub("", unicodedata.normalize("NFKD", spelled).casefold())
