"""Columns of text as numbers: decimal marks, thousands, signs and missing values."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.files.cells import CURRENCY, MISSING_MARKERS, THREE_DECIMALS
from dqlm.files.options import Options
from dqlm.files.sheet import Column, Sheet, Texts
from dqlm.series.spellings import plain
from dqlm.series.wording import listed, option, quoted

_DRESSED = re.compile(
    rf"(?P<sign>[-+(]?) ?{CURRENCY}? ?(?P<inner>[-+]?)(?P<digits>[\d.,' ’]*\d[.,]?(?:e[-+]?\d+)?)"
    rf" ?(?:%|{CURRENCY})?(?P<after>[-)]?)"
)
# Threes with one kind of separator throughout, or India's 12,34,567, or no groups.
_GROUPED = r"(?:[1-9]\d{0,2}([SEP' ’])\d{3}(?:\1\d{3})*|[1-9]\d?(?:SEP\d\d)+SEP\d{3}|\d*)"
_DIGITS = {
    mark: re.compile(_GROUPED.replace("SEP", other) + rf"(?:[{mark}]\d*)?(?:e[-+]?\d+)?")
    for mark, other in ((".", ","), (",", r"\."))
}
_CERTAIN_POINT = re.compile(r"\.(?!\d{3}(?!\d))|(?<![\d.])0?\.|\d{4}\.")
_LIKELY_CODES = (-999.0, -9999.0, -99999.0, -999999.0, -999.9, -99.99)


@dataclass(slots=True)
class Numbers:
    values: Floats
    faults: dict[int, str] = field(default_factory=dict)
    """The text of each row that is neither a number nor missing."""


def not_a_number(text: str, place: str, others: Iterable[str] = ()) -> InputError:
    more = [quoted(other) for other in dict.fromkeys(others) if other != text]
    return InputError(
        f"{quoted(text)} in {place} is not a finite number"
        f"{f' (nor is {listed(more)})' if more else ''}. "
        f"Correct it, or declare it a missing value with {option('missing', text[:40])}."
    )


class NumberReader:
    """Reads the columns of one sheet, and keeps notes on what it assumed."""

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self._sheet = sheet
        self._decimal = options.decimal
        self.mark = options.decimal or sheet.decimal
        """The decimal mark of the first column that showed one."""
        self._declared = {plain(code) for code in options.missing}
        self._marked: Counter[str] = Counter()
        self._remarks: dict[str, None] = {}

    @property
    def notes(self) -> list[str]:
        marked = [f"{quoted(text)} ({count:,})" for text, count in self._marked.most_common()]
        return [*([f"read as missing: {listed(marked)}"] if marked else []), *self._remarks]

    def read(self, column: Column, name: str) -> Numbers:
        if isinstance(column, pd.Index):
            raise InputError(f"Column {quoted(name)} holds times, not numbers.")
        column = np.asarray(column)
        if column.dtype == object:
            numbers = self._plain_numbers(column) or self._any_numbers(column, name)
        else:
            numbers = Numbers(column.astype(np.float64))
        for row in np.flatnonzero(np.isinf(numbers.values)):
            numbers.values[row] = np.nan
            if plain(str(column[row])) not in self._declared:
                numbers.faults[int(row)] = str(column[row])
        self._apply_codes(numbers.values)
        return numbers

    def _plain_numbers(self, texts: Texts) -> Numbers | None:
        """The quick way, for numbers as programs write them."""
        joined = "\n".join(texts.tolist())
        if self._decimal == "," or "_" in joined:
            return None
        if "." in joined and not (self._decimal or _CERTAIN_POINT.search(joined)):
            return None
        try:
            self.mark = self.mark or ("." if "." in joined and "," not in joined else None)
            blanks = "\n\n" in joined or not (texts[0] and texts[-1])
            return Numbers((np.where(texts == "", "nan", texts) if blanks else texts).astype(float))
        except ValueError:
            return None

    def _any_numbers(self, texts: Texts, name: str) -> Numbers:
        codes, spellings = pd.factorize(texts)
        cleaned = [plain(spelling) for spelling in spellings]
        absent = np.array([text in MISSING_MARKERS or text in self._declared for text in cleaned])
        parts = [
            None if gone else _undress(text) for text, gone in zip(cleaned, absent, strict=True)
        ]
        mark = self._decimal or self._find_mark([part[1] for part in parts if part], name)
        if any(part and re.search("[.,]", part[1]) for part in parts):
            self.mark = self.mark or mark
        values = np.array([_value(*part, mark) if part else np.nan for part in parts])
        counts = np.bincount(codes)
        for code in np.flatnonzero(absent):
            if cleaned[code]:
                self._marked[spellings[code].strip()] += int(counts[code])
        faulty = np.flatnonzero((np.isnan(values) & ~absent)[codes])
        return Numbers(values[codes], {int(row): texts[row].strip() for row in faulty})

    def _find_mark(self, digits: list[str], name: str) -> str:
        if mark := _evident_mark(digits):
            return mark
        marked = [text for text in digits if THREE_DECIMALS.fullmatch(text)]
        if not marked:
            return "."
        if mark := self._mark_elsewhere:
            return mark
        example = marked[0]
        # Whoever writes 1.230 for a fraction does not write 987 beside it.
        padded = len(marked) < len(digits) and any(text.endswith("0") for text in marked)
        delimiter = self._sheet.delimiter
        usual = delimiter == "," or ("." in example and delimiter != ";")
        if not usual or (padded and "." in example):
            whole, fraction = re.split("[.,]", example)
            raise InputError(
                f"{example!r} in column {quoted(name)} could be {whole}.{fraction} or "
                f"{whole}{fraction}, and no other number settles it. Name the decimal mark with "
                f"{option('decimal', ',')} or --decimal '.'."
            )
        meaning = "a fraction" if "." in example else "thousands"
        self._remarks[f"numbers like {example} read as {meaning} (--decimal ',' if not)"] = None
        return "."

    @cached_property
    def _mark_elsewhere(self) -> str | None:
        sheet = self._sheet
        numeric = [i for i in range(min(100, len(sheet.names))) if sheet.looks(i) == "number"]
        parts = (_undress(plain(cell)) for i in numeric for cell in sheet.sample(i))
        return _evident_mark([part[1] for part in parts if part])

    def _apply_codes(self, values: Floats) -> None:
        """Match codes by value too, so that -999 also finds -999.0."""
        for text in sorted(self._declared):
            part = _undress(text)
            code = _value(*part, _evident_mark([part[1]]) or ".") if part else np.nan
            if count := int(np.count_nonzero(values == code)):
                self._marked[text] += count
                values[values == code] = np.nan
        lowest = np.fmin.reduce(values)
        if lowest in _LIKELY_CODES:
            advice = f"{lowest:g} read as a number (--missing={lowest:g} if it is a code)"
            self._remarks[advice] = None


def _undress(text: str) -> tuple[float, str] | None:
    """The sign and the digits, without currency, percent sign or accountants' brackets."""
    match = _DRESSED.fullmatch(text)
    if not match:
        return None
    signs = match["sign"] + match["inner"] + match["after"]
    if signs not in ("", "+", "-", "()"):
        return None
    return (1.0 if signs in ("", "+") else -1.0), match["digits"]


def _value(sign: float, digits: str, mark: str) -> float:
    if not _DIGITS[mark].fullmatch(digits):
        return np.nan
    return sign * float(re.sub(rf"[^\de+\-{mark}]", "", digits).replace(",", "."))


def _evident_mark(digits: list[str]) -> str | None:
    """The mark that most of the numbers which fit only one mark call for."""
    votes: Counter[str] = Counter()
    for text in digits:
        if not text.isdigit():
            fitting = [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(text)]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
                if votes.total() > 1000:
                    break
    return votes.most_common(1)[0][0] if votes else None
