"""Seeded random files: each reads back as it was written, or is refused with a reason."""

import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dqlm.errors import InputError
from dqlm.files import delimited

DAYS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d %b %Y",
    "%B %d, %Y",
    "%Y%m%d",
    "%d-%b-%y",
]
PATTERNS = {
    "15min": ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"],
    "h": ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%d.%m.%Y %H:%M - %d.%m.%Y %H:59"],
    "D": DAYS,
    "B": DAYS,
    "W-MON": [*DAYS, "%G-W%V"],
    "MS": [*DAYS, "%Y-%m", "%b %Y", "%m/%Y", "%Y%m", "%YM%m"],
    "ME": DAYS,
    "QS": DAYS,
    "SMS": DAYS,
}


def random_series(rng):
    frequency = rng.choice(list(PATTERNS))
    start = pd.Timestamp("1985-01-01") + pd.Timedelta(days=rng.randrange(12_000))
    times = pd.date_range(start, periods=rng.randint(14, 60), freq=frequency)
    scale, digits = 10 ** rng.randint(0, 6), rng.randint(0, 4)
    values = [round(rng.gauss(scale, scale), digits) for _ in times]
    for row in rng.sample(range(1, len(times) - 1), rng.randint(0, 2)):
        values[row] = np.nan
    return pd.Series(values, index=times), rng.choice(PATTERNS[frequency]), digits


def random_file(rng, y, pattern, digits):
    separator = rng.choice(",;\t|")
    mark, thousands = rng.choice([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0")])
    marker = rng.choice([None, "", "NA", "-", "#N/A", "#NV", ": c"])

    flags = rng.choice([[""], ["", "", " p", "*", " (e)"]])

    def spelled(value):
        marks = {ord("."): mark, ord(","): thousands}
        return marker if np.isnan(value) else f"{value:,.{digits}f}".translate(marks)

    rows = [[time.strftime(pattern), spelled(value)] for time, value in y.items()]
    rows = [
        [t, cell + rng.choice(flags) if cell and cell[-1].isdigit() else cell] for t, cell in rows
    ]
    rows = [row for row in rows if row[1] is not None][:: rng.choice([1, -1])]
    if pattern in ("%YM%m", "%G-W%V"):  # A yearly average, or the cases of no known week
        rows.insert(
            3, [f"{y.index[3].year}{'M13' if 'M' in pattern else '-W99'}", spelled(y.max())]
        )
    header = rng.choice([[["Date", "Vazão"]], [["when", "flow"], ["", "m3/s"]], []])
    title = rng.choice(
        [[], [["Flows in the river"], []], [["# exported 2024"]], [["# flow, in m3; by; day|s"]]]
    )
    footer = rng.choice([[], [["Total", spelled(y.sum())]], [[], ["Source: the agency"]]])
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = rng.choice(["\n", "\r\n"])
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows([*title, *header, *rows, *footer])
    data = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(data) if rng.random() < 0.1 else data, mark


@pytest.mark.parametrize("seed", range(8))
def test_random_dialects_round_trip(series, seed, monkeypatch):
    if seed % 2:  # As in a long file, whose body is read typed
        monkeypatch.setattr(delimited, "HEAD_ROWS", 12)
    rng = random.Random(seed)
    for _ in range(60):
        y, pattern, digits = random_series(rng)
        data, mark = random_file(rng, y, pattern, digits)
        try:
            found = series(data)
            doubt = " ".join(found.notes)
        except InputError as error:
            found, doubt = None, str(error)
        if "--decimal" in doubt or "--dates" in doubt:
            order = "mdy" if pattern.startswith("%m/%d") else "dmy"
            found = series(data, decimal=mark, dates=order)
        assert found is not None, (doubt, data)
        assert_array_equal(found.values, y.to_numpy(), err_msg=repr(data))
        assert list(found.to_pandas().index) == list(y.index), data


PIECES = [
    *',;\t|"\n\r #-+./:eE%()[]{}\x00²٣é',
    *["2020", "01", "13", "1", "0", "99999999999999999999", "1e400", "Jan", "Q1", "W53", "NA"],
    *[
        "2020-01-31",
        "9999-12-31",
        "0001-01-01",
        "12:30",
        "+02:00",
        "date",
        "year",
        "month",
        "Total",
    ],
]
OPTIONS = [
    {},
    {},
    {"gaps": "skip"},
    {"gaps": "zero", "snap": True},
    {"step": "month", "combine": "sum"},
    {"value": "*"},
    {"id": "column1"},
    {"dates": "excel"},
    {"dates": "unix"},
]


def random_junk(rng):
    kind = rng.randrange(4)
    if kind == 0:
        start = rng.choice(
            [b"", b"PK\x03\x04", b"PAR1", b"\x1f\x8b", b"\xff\xfe", b'{"', b"\xd0\xcf\x11\xe0"]
        )
        return start + rng.randbytes(rng.randrange(200))
    if kind == 1:
        return "".join(rng.choices(PIECES, k=rng.randrange(60))).encode()
    if kind == 2:
        width = rng.randint(1, 5)
        lines = (",".join(rng.choices(PIECES[-20:], k=width)) for _ in range(rng.randint(1, 6)))
        return "\n".join(lines).encode()
    data = bytearray(random_file(rng, *random_series(rng))[0])
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(3)] = rng.choice(PIECES).encode()
    return bytes(data)


@pytest.mark.parametrize("seed", range(8))
def test_random_bytes_give_a_series_or_a_reason(table, seed):
    rng = random.Random(seed)
    for _ in range(200):
        data, options = random_junk(rng), rng.choice(OPTIONS)
        try:
            outcomes = [outcome for _, outcome in table(data, **options).attempts()]
        except InputError as error:
            outcomes = [error]
        for outcome in outcomes:
            if isinstance(outcome, InputError):
                assert str(outcome).endswith("."), data
            else:
                assert np.isfinite(outcome.values).any(), data
                assert len(outcome.calendar.times(0, len(outcome) + 1)) == len(outcome) + 1
