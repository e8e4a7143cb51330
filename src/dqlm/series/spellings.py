"""Take one written date apart. What its numbers mean is decided for a whole column."""

import re
import unicodedata
from typing import Literal, NamedTuple, TypeAlias

from dqlm.series.grid import HOUR, MINUTE, SECOND

_MONTH_NAMES = (
    "january janeiro enero januar janvier",
    "february fevereiro febrero februar fevrier",
    "march marco marzo marz mars",
    "april abril avril",
    "may maio mayo",
    "june junho junio juni",
    "july julho julio juli",
    "august agosto aout",
    "september setembro septiembre setiembre septembre sept",
    "october outubro octubre oktober octobre",
    "november novembro noviembre novembre",
    "december dezembro diciembre dezember decembre",
)
MONTHS = {
    spelling: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for spelling in (name, name[:3])
} | {"juin": 6, "juillet": 7, "juil": 7, "janv": 1, "fevr": 2, "mrz": 3, "maerz": 3}

Form: TypeAlias = Literal[
    "ymd", "either", "yearless", "week", "iso-week", "month", "quarter", "half", "year"
]

_MARKERS: dict[str, Form] = {
    **dict.fromkeys(("q", "qtr", "quarter", "t", "tri", "trim", "trimestre"), "quarter"),
    **dict.fromkeys(("h", "s", "semestre"), "half"),
    **dict.fromkeys(("w", "wk", "week", "kw"), "iso-week"),
    **dict.fromkeys(("ew", "se", "semana", "epiweek"), "week"),
    "m": "month",
    "a": "year",
}
WEEKDAY = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|(segunda|terca|quarta|quinta|sexta)"
    r"(-feira)?|sabado|domingo|lunes|martes|miercoles|jueves|viernes|mittwoch|dimanche"
    r"|(mon|diens|donners|frei|sams|sonn)tag|(lun|mar|mercre|jeu|vendre|same)di"
)
_FILLER = re.compile(rf"de|del|of|at|as|st|nd|rd|th|o|t|feira|{WEEKDAY.pattern}")
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*(?:([ap])\.?\s?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?(?:(?: - | to |/)\d[\w .:/+()-]*)?$"
)
_INTERVAL = re.compile(r"(.{6,}?)(?: - | to | ?/ ?|--)(.{6,})")
_TOKEN = re.compile(r"[0-9]+|[a-z]+|[^\s\-/.,_'°]")


class Written(NamedTuple):
    """A date's numbers. In the form "either", day and month have not been told apart."""

    form: Form
    year: int
    first: int = 1
    second: int = 1
    word: str = ""
    """The month's name or the period's marker, if there is one."""


def plain(text: str) -> str:
    """Lower case without accents or outer spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", re.sub("[‐-―−]", "-", text))
        text = "".join(c for c in text if unicodedata.category(c) not in ("Mn", "Cf"))
    return text.strip().lower()


def month_number(text: str) -> int | None:
    return MONTHS.get(plain(text).rstrip("."))


def split_clock(text: str) -> tuple[str, int, int | None]:
    """The date's text, the time of day in ticks, and the offset from UTC if there is one."""
    match = _CLOCK.search(text) if ":" in text else None
    if not match:
        return text, 0, None
    hours, minutes, seconds = (int(match[group] or 0) for group in (1, 2, 3))
    if minutes > 59 or seconds > 60 or hours > (12 if match[5] else 24) or int(match[8] or 0) > 18:
        return text, 0, None
    if match[5]:
        hours = hours % 12 + 12 * (match[5] == "p")
    fraction = int((match[4] or "").ljust(6, "0")[:6])
    offset = 0 if match[6] else None
    if match[7]:
        offset = int(match[7] + "1") * (int(match[8]) * HOUR + int(match[9] or 0) * MINUTE)
    clock = hours * HOUR + minutes * MINUTE + seconds * SECOND + fraction
    return text[: match.start()].rstrip("t"), clock, offset


def take_apart(text: str) -> Written | None:
    """Read the plain text of a date, or of an interval's start. A two-digit year stays as it is."""
    if not (written := _one_date(text)) and (ends := _INTERVAL.fullmatch(text)):
        return _one_date(ends[2]) and _one_date(ends[1])
    return written


def _one_date(text: str) -> Written | None:
    tokens = _TOKEN.findall(re.sub("[年月日]", " ", text))
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    words = [token for token in tokens if token not in numbers]
    if len(words) > 1 or len(numbers) > 2 or (words and words[0] not in _MARKERS):
        words = [word for word in words if not _FILLER.fullmatch(word)]
    if len(words) > 1 or not 0 < len(numbers) < 4 or max(map(len, numbers)) > 8:
        return None
    if not words:
        return _all_numbers(numbers)
    word = words[0]
    if word in MONTHS:
        written = _with_month_name(numbers, MONTHS[word])
    elif word in _MARKERS and (word not in ("a", "s") or max(map(len, numbers)) == 4):
        written = _with_marker(numbers, _MARKERS[word])  # 20-A1 is more likely a product's code.
    else:
        return None
    return written and written._replace(word=word)


def _all_numbers(numbers: list[str]) -> Written | None:
    widths = [len(number) for number in numbers]
    values = [int(number) for number in numbers]
    match widths:
        case [4, 1 | 2, 1 | 2]:
            return Written("ymd", values[0], values[1], values[2]) if values[0] >= 100 else None
        case [1 | 2, 1 | 2, 2 | 4]:
            return Written("either", values[2], values[0], values[1])
        case [4, 1 | 2]:
            return Written("month", values[0], values[1])
        case [1 | 2, 4]:
            return Written("month", values[1], values[0])
        case [4, 4] if values[1] == values[0] + 1:
            return Written("year", values[0])
        case [4]:
            return Written("year", values[0])
        case [8]:
            return Written("ymd", values[0] // 10_000, values[0] // 100 % 100, values[0] % 100)
    return None


def _with_month_name(numbers: list[str], month: int) -> Written | None:
    match [len(number) for number in numbers]:
        case [1]:
            return Written("yearless", 0)
        case [2 | 4]:
            return Written("month", int(numbers[0]), month)
        case [4, 1 | 2]:
            return Written("ymd", int(numbers[0]), month, int(numbers[1]))
        case [1 | 2, 2 | 4]:
            return Written("ymd", int(numbers[1]), month, int(numbers[0]))
    return None


def _with_marker(numbers: list[str], form: Form) -> Written | None:
    match [len(number) for number in numbers]:
        case [4, 1 | 2] | [2, 1] if form != "year" or int(numbers[1]) == 1:
            return Written(form, int(numbers[0]), int(numbers[1]))
        case [1 | 2, 4] | [1, 2] if form != "year":
            return Written(form, int(numbers[1]), int(numbers[0]))
        case [4, 2, 1] if form == "iso-week" and 1 <= int(numbers[2]) <= 7:
            return Written(form, int(numbers[0]), int(numbers[1]), int(numbers[2]))
    return None
