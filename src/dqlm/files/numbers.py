"""Columns of text as numbers: decimal marks, thousands, signs and missing values."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, islice

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.files.cells import CURRENCY, MAGNITUDES, MISSING, THREE_DECIMALS, split_suffix
from dqlm.files.options import Options
from dqlm.files.sheet import Column, Sheet, Texts, distinct_texts
from dqlm.series import levels
from dqlm.series.spellings import plain
from dqlm.series.usage import applied
from dqlm.series.wording import RowNamer, listed, option, quoted

_WITH_SIGNS = re.compile(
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
_SIGNS = {"": 1.0, "+": 1.0, "-": -1.0, "()": -1.0}
_LIKELY_CODES = (-999.0, -9999.0, -99999.0, -999999.0, -999.9, -99.99)


@dataclass(slots=True)
class Numbers:
    values: Floats
    texts: Texts | None = None
    """The cells that need a check: percentages, and text that is no number. Others are empty."""

    @classmethod
    def stacked(cls, columns: list["Numbers"]) -> "Numbers":
        values = np.concatenate([column.values for column in columns])
        if all(column.texts is None for column in columns):
            return cls(values)
        none = np.full(len(columns[0].values), "", dtype=object)
        return cls(values, np.concatenate([none if c.texts is None else c.texts for c in columns]))

    def check(self, rows: Ints, where: RowNamer, name: str | None = None) -> None:
        """Raise the error of these rows, which are those of one series, if they have one."""
        if self.texts is None or not (marked := self.texts[rows] != "").any():
            return
        column = f" of column {quoted(name)}" if name else ""
        sizes = np.abs(self.values[rows])
        if len(bad := rows[marked & np.isnan(sizes)]):
            text, *others = dict.fromkeys(self.texts[bad])
            remedy = f"Correct it, or declare it missing with {option('missing', text[:40])}"
            if re.search(r"\d", text):
                remedy = "Write the number alone, with the decimal mark of the others"
            raise InputError(
                f"{quoted(text)} in {where(bad[0])}{column} is not a finite number"
                f"{f' (nor is {listed(map(quoted, others))})' if others else ''}. {remedy}."
            )
        fractions = rows[~marked & (sizes > 0) & (sizes <= max(1, np.median(sizes[marked]) / 10))]
        if len(fractions):
            raise InputError(
                f"Percentages such as {quoted(self.texts[rows[marked][0]])} stand beside "
                f"{self.values[fractions[0]]:g} in {where(fractions[0])}{column}, which may be a "
                "fraction of 1. Write them all with a percent sign, or all without."
            )


class NumberReader:
    """Reads the columns of one sheet, and keeps notes on what it assumed."""

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self._sheet = sheet
        self._decimal = options.decimal
        self.mark = options.decimal or sheet.decimal
        """The decimal mark of the first column that showed one."""
        self._declared = {plain(code): code for code in options.missing}
        self._marked: Counter[str] = Counter()
        self._remarks: dict[str, None] = {}

    @property
    def notes(self) -> list[str]:
        marked = [f"{quoted(text)} ({count:,})" for text, count in self._marked.most_common()]
        return [*([f"read as missing: {listed(marked)}"] if marked else []), *self._remarks]

    def read(self, column: Column, name: str) -> Numbers:
        if isinstance(column, pd.Index):
            raise InputError(f"Column {quoted(name)} holds times, not numbers.")
        cells = np.asarray(column)
        if cells.dtype == object or self._sheet.delimiter:
            applied("decimal")
        values = self._plain_numbers(cells) if cells.dtype == object else cells.astype(np.float64)
        if values is None or np.isinf(values).any():
            numbers = self._any_numbers(cells, name)
        else:
            numbers = Numbers(values)
        self._apply_codes(numbers)
        return numbers

    def read_regressor(self, column: Column, name: str) -> Numbers:
        """Numbers or, for a column of words, the codes of a category."""
        if isinstance(column, pd.Index) or (cells := np.asarray(column)).dtype != object:
            return self.read(column, name)
        if all(_sign_and_digits(text) for text in cells[:: len(cells) // 100 + 1].astype(str)):
            return self.read(column, name)
        places, spellings = distinct_texts(cells)
        texts = [spelling.strip() for spelling in spellings]
        present = np.array([not self._is_absent(text) for text in texts])
        words = np.array([_sign_and_digits(split_suffix(text)[0]) is None for text in texts])
        counts = np.bincount(places) * present
        if not levels.looks_like_category(counts @ words, counts.sum(), present.sum()):
            return self.read(column, name)
        found = levels.ordered(compress(texts, present))
        self._remarks[f"{quoted(name)} read as a category: {listed(map(quoted, found))}"] = None
        return Numbers(np.where(present, [*map(levels.code, texts)], np.nan)[places])

    def _is_declared(self, text: str) -> bool:
        if (code := self._declared.get(plain(text))) is not None:
            applied(f"missing {code}")
        return code is not None

    def _is_absent(self, text: str) -> bool:
        """Among words, "none" is one more level."""
        cleaned = plain(text)
        return self._is_declared(text) or (cleaned != "none" and bool(MISSING.fullmatch(cleaned)))

    def _plain_numbers(self, texts: Texts) -> Floats | None:
        """The quick way, for numbers as programs write them."""
        joined = "\n".join(texts.tolist())
        doubtful = "." in joined and not (self._decimal or _CERTAIN_POINT.search(joined))
        if self._decimal == "," or "_" in joined or doubtful:
            return None
        with suppress(ValueError):
            values = np.where(texts == "", "nan", texts).astype(float)
            self.mark = self.mark or ("." if "." in joined else None)
            return values
        return None

    def _any_numbers(self, cells: Texts, name: str) -> Numbers:
        codes, spellings = distinct_texts(cells)
        cleaned, suffixes = zip(*map(split_suffix, spellings), strict=True)
        parts = [_sign_and_digits(text) for text in cleaned]
        counts = np.bincount(codes)
        absent = np.zeros(len(parts), dtype=bool)
        for code, spelling in enumerate(spellings):
            suffix = suffixes[code]
            if self._is_declared(spelling) or MISSING.fullmatch(cleaned[code]):
                parts[code], absent[code] = None, True
                self._marked += Counter({spelling: int(counts[code])} if cleaned[code] else {})
            elif suffix and parts[code]:
                reading = f"as {MAGNITUDES[suffix]:,.0f}" if suffix in MAGNITUDES else "as a flag"
                self._remarks[f"{suffix!r} after a number read {reading}"] = None
        digits = [part[1] for part in parts if part]
        mark = self._decimal or self._find_mark(digits, name)
        self.mark = self.mark or (mark if re.search("[.,]", "".join(digits)) else None)
        values = np.array([_value(*part, mark) if part else np.nan for part in parts])
        for code in np.flatnonzero(np.isin(suffixes, list(MAGNITUDES))).tolist():
            values[code] = float(f"{values[code] * MAGNITUDES[suffixes[code]]:.15g}")
        values[np.isinf(values)] = np.nan
        odd = (np.isnan(values) | np.array(["%" in text for text in cleaned])) & ~absent
        return Numbers(values[codes], np.where(odd, spellings, "")[codes] if odd.any() else None)

    def _find_mark(self, digits: list[str], name: str) -> str:
        marked = [text for text in digits if THREE_DECIMALS.fullmatch(text)]
        if mark := _evident_mark(digits) or (self._mark_elsewhere if marked else "."):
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
        parts = (_sign_and_digits(plain(cell)) for i in numeric for cell in sheet.sample(i))
        return sheet.decimal or _evident_mark([part[1] for part in parts if part])

    def _apply_codes(self, numbers: Numbers) -> None:
        """Match codes by value too, so that -999 also finds -999.0."""
        values = numbers.values
        for text in sorted(self._declared):
            part = _sign_and_digits(text)
            code = _value(*part, _evident_mark([part[1]]) or ".") if part else np.nan
            if (count := int(np.count_nonzero(values == code))) and self._is_declared(text):
                self._marked[text] += count
                if numbers.texts is not None:
                    numbers.texts[values == code] = ""
                values[values == code] = np.nan
        lowest = np.fmin.reduce(values)
        if lowest in _LIKELY_CODES:
            advice = f"{lowest:g} read as a number (--missing={lowest:g} if it is a code)"
            self._remarks[advice] = None


def _sign_and_digits(text: str) -> tuple[float, str] | None:
    """The sign and the digits, without currency, percent sign or accountants' brackets."""
    match = _WITH_SIGNS.fullmatch(text)
    signs = match and match["sign"] + match["inner"] + match["after"]
    return (_SIGNS[signs], match["digits"]) if match and signs in _SIGNS else None


def _value(sign: float, digits: str, mark: str) -> float:
    if not _DIGITS[mark].fullmatch(digits):
        return np.nan
    return sign * float(re.sub(rf"[^\de+\-{mark}]", "", digits).replace(",", "."))


def _evident_mark(digits: list[str]) -> str | None:
    """The mark that most of the numbers which fit only one mark call for."""
    marked = (text for text in digits if not text.isdigit())
    fitting = ([mark for mark in _DIGITS if _DIGITS[mark].fullmatch(text)] for text in marked)
    votes = Counter(islice((marks[0] for marks in fitting if len(marks) == 1), 1001))
    return votes.most_common(1)[0][0] if votes else None
