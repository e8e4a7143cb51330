import gzip
import io
import sys
import zipfile

import cyclopts
import pandas as pd
import polars as pl
import pytest

from dqlm.cli.reading import ReadOptions
from dqlm.errors import InputError
from dqlm.files import read
from dqlm.series import limits

FRAME = pd.DataFrame({"day": pd.date_range("2020-01-30", periods=3), "y": [1.234, 987, 2.5]})
CSV = FRAME.to_csv(index=False).encode()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


FILES = {
    "gzip": gzip.compress(CSV),
    "zip": zipped(data=CSV, README="About"),
    "xlsx": workbook(notes=pd.DataFrame({"About": ["Flows"]}), data=FRAME),
    "parquet": FRAME.to_parquet(),
    "jsonl": FRAME.to_json(orient="records", lines=True, date_format="iso").encode(),
    "json": FRAME.to_json(orient="records", date_format="iso", indent=2).encode(),
}


def assert_is_the_frame(table):
    assert table.single().to_pandas().to_dict() == FRAME.set_index("day")["y"].to_dict()


@pytest.mark.parametrize("kind", FILES)
def test_formats_are_told_by_content(tmp_path, kind):
    path = tmp_path / "data.txt"
    path.write_bytes(FILES[kind])
    assert_is_the_frame(read(path))


@pytest.mark.parametrize("kind", ["gzip", "zip", "xlsx", "parquet", "json"])
def test_half_a_file_is_refused(table, kind):
    with pytest.raises(InputError):
        table(FILES[kind][: len(FILES[kind]) // 2])


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("day"),
        FRAME.set_index("day")["y"],
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.to_dict("list"),
        pl.DataFrame({"day": list(FRAME["day"].dt.date), "y": FRAME["y"].tolist()}),
    ],
)
def test_frames(source):
    assert_is_the_frame(read(source))


def test_polars_zones_are_kept():
    times = pd.date_range("2021-03-27", periods=3, tz="Europe/Paris")
    frame = pl.DataFrame({"t": list(times.to_pydatetime()), "y": [1, 2, 3]})
    assert list(read(frame).single().to_pandas().index) == list(times)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FILES["gzip"])))
    assert_is_the_frame(read("-"))


@pytest.mark.parametrize(
    "content", [workbook(a=FRAME[:2], b=FRAME), zipped(a=b"1", b=CSV)], ids=["xlsx", "zip"]
)
def test_several_sheets_need_a_choice(table, content):
    with pytest.raises(InputError, match=r"'a', 'b'.*--sheet"):
        table(content)
    assert_is_the_frame(table(content, sheet="b"))


def test_an_absent_file_or_a_folder_is_refused(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="Cannot read"):
            read(path)


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("MAX_BYTES", gzip.compress(b"1\n" * 9000)),
        ("MAX_BYTES", zipped(data=b"1\n" * 9000)),
        ("MAX_ROWS", b"1\n" * 1001),
        ("MAX_COLUMNS", b"1," * 1001),
        ("MAX_CELLS", b"1,2,3\n" * 400),
    ],
    ids=["gzip", "zip", "rows", "columns", "cells"],
)
def test_limits(table, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(InputError, match=r"1,000.*Split"):
        table(content)


def test_command_line_options_reach_the_reader(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("year;a;b;c\n2001;1.234;1;5\n2002;-999;2;5\n2002;x;2;5\n2004;7;3;5\n")
    app = cyclopts.App(result_action="return_value")

    @app.default
    def command(file: str, *, options: ReadOptions = ReadOptions()):  # noqa: B008
        return options.load(file, ["b"])

    flags = "--value a --decimal , --missing -999 --missing x --combine sum --gaps skip --snap"
    found = app([*flags.split(), "--missing", "y", str(path)], exit_on_error=False).single()
    assert (found.values.tolist(), found.columns["b"].tolist()) == ([1234, 7], [1, 3])
