import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dqlm.errors import InputError
from dqlm.files.table import formats_of

NAN = np.nan
BODY = "2020-01,10\n2020-02,20.5\n2020-03,30\n"
TIDY = "month,cases\n" + BODY


def column(cells, separator=";"):
    lines = (f"{2001 + i}{separator}{cell}\n" for i, cell in enumerate(cells))
    return f"year{separator}y\n" + "".join(lines)


@pytest.mark.parametrize(
    "content",
    [
        TIDY.replace("\n", "\r"),
        TIDY.replace(",", "\t"),
        TIDY.replace(",", " | "),
        TIDY.replace(",", "   "),
        TIDY.replace("\n", ",\n") + ",,\n",
        "sep=;\n" + TIDY.replace(",", ";").replace(".", ","),
        "Cases by month, 2020\n\n" + TIDY,
        "Source:,Ministry\nExported:,2024-05-01\n" + TIDY,
        '# A "note, with, commas\n#\n' + TIDY,
        "# month,cases\n" + BODY,
        "# A note\n# month  cases\n" + BODY.replace(",", "  "),
        "latitude,longitude\n52.5,13.4\n\n" + TIDY,
        "month,cases\n(yyyy-mm),(people)\n" + BODY,
        "When,Counts\nmonth,cases\n" + BODY,
        TIDY + "Total,60.5\n\nSource: Ministry\nRows:,3\n",
        TIDY.replace("2020-02", "\n# checked\nSubtotal,10\nmonth,cases\n2020-02"),
        "month,cases\n" + "".join(reversed(BODY.splitlines(keepends=True))),
        ",month,cases\n0,2020-01,10\n1,2020-02,20.5\n2,2020-03,30\n",
        "site_no,month,cases,flag\n0333,2020-01,10,A\n0333,2020-02,20.5,A\n0333,2020-03,30,P\n",
        *(TIDY.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")),
    ],
)
def test_the_table_is_found(series, content):
    found = series(content)
    assert (found.name, found.values.tolist()) == ("cases", [10, 20.5, 30])
    assert found.describe() == "monthly, 2020-01 to 2020-03, 3 steps, 0 missing"


def test_no_header(series):
    assert series(BODY).values.tolist() == [10, 20.5, 30]
    assert series("5\n6\n7\n").values.tolist() == [5, 6, 7]
    assert series("2020-01,1,2\n2020-02,3,4\n", value="column3").values.tolist() == [2, 4]


def test_names_match_in_any_case_and_encoding(series):
    content = "MÊS;Óbitos €;b\n2020-01;1;2\n2020-02;3;4\n".encode("cp1252")
    assert series(content, time="mes", value="óbitos €").values.tolist() == [1, 3]


def test_rows_without_times_keep_their_places(series):
    assert_array_equal(series("flow\nNA\n1\n\n2\nNA\n\n").values, [NAN, 1, NAN, 2, NAN])
    assert_array_equal(series("who,n\na,1\nb,\nc,2\nTotal,3\n").values, [1, NAN, 2])
    assert series("lead time\n3\n1\n7\n").values.tolist() == [3, 1, 7]
    with pytest.raises(InputError, match="'about 5' in line 2"):
        series("flow\nabout 5\n1\n2\n")


def test_the_notes_say_what_was_read(table):
    assert table("Title\n" + TIDY.replace("20.5", "NA") + "Total,40\n").notes == (
        "Read 'cases' by 'month': monthly, 2020-01 to 2020-03, 3 steps, 1 missing.",
        "Skipped 2 lines with no data (1, 6); read as missing: 'NA' (1).",
    )


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["1.234.567", "1.000"], [1_234_567, 1000]),
        (["0,125", "1,000"], [0.125, 1]),
        (["1\xa0234,5", "1'000"], [1234.5, 1000]),
        (["12,34,567", "1e3"], [1_234_567, 1000]),
        (["(5)", "5-", "−5", "-$5", "R$ 5", "5%"], [-5, -5, -5, -5, 5, 5]),
        (["1", "NA", "n/a", "-", "..", "#DIV/0!", "null", "2"], [1, *[NAN] * 6, 2]),
    ],
)
def test_numbers_as_people_write_them(series, cells, values):
    assert_array_equal(series(column(cells)).values, values)


@pytest.mark.parametrize("bad", ["1_000", "1,2,3.0", "12,5", "<5", "inf", "1e999", "--5"])
def test_other_text_is_never_a_number(series, bad):
    with pytest.raises(InputError, match=f"'{bad}' in line 4"):
        series(column(["1.5", "2.25", bad, "3.5"]))


def test_an_ambiguous_mark_names_the_option(series):
    content = column(["1.234", "987"])
    with pytest.raises(InputError, match=r"1.234 or 1234.*--decimal"):
        series(content)
    assert series(content, decimal=",").values.tolist() == [1234, 987]
    assert series(content, decimal=".").values.tolist() == [1.234, 987]


def test_another_column_settles_the_mark(series):
    assert series("year;y;rate\n2001;1.234;0,5\n2002;987;0,7\n").values.tolist() == [1234, 987]


def test_three_decimals_in_a_comma_file_are_noted(series):
    found = series(column(["1.234", "1.241"], ","))
    assert found.values.tolist() == [1.234, 1.241]
    assert "--decimal" in found.notes[1]


def test_declared_codes_are_missing_and_counted(series):
    content = column(["120", "118", "-999999", "Eqp", "", "121"], ",")
    with pytest.raises(InputError, match=r"'Eqp' in line 5 .*--missing Eqp"):
        series(content, missing=-999999)
    found = series(content, missing=[-999999.0, "Eqp"])
    assert_array_equal(found.values, [120, 118, NAN, NAN, NAN, 121])
    assert "3 missing" in found.notes[0]
    assert "-999999 read as a number" in series(content, missing="Eqp").notes[1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("month,cases\n", {}, "no rows"),
        ("<!DOCTYPE html><p>404</p>", {}, "web page"),
        (TIDY.replace("20.5", "20,5"), {}, "Line 3 has more fields"),
        ("cases\n1,5\n2,5\n", {}, "--decimal"),
        (TIDY.replace("20.5", '"20.5'), {}, "Line 3 opens a quotation mark"),
        (TIDY + "\nmonth,deaths\n2020-04,1\n", {}, "Line 6 starts a second table"),
        (TIDY, {"value": "case"}, "Did you mean 'cases'"),
        (TIDY, {"gaps": "drop"}, "gaps must be one of"),
        (TIDY, {"step": "moon"}, "not a step"),
        ("month,a,b\n2020-01,1,2\n2020-02,3,4\n", {}, "'a', 'b'.*--value a"),
        ("month,a,a\n2020-01,1,2\n2020-02,3,4\n", {"value": "a"}, "2 columns are named 'a'"),
        ("n,sent,paid\n5,2020-01,2020-02\n3,2020-02,2020-04\n", {}, "'sent', 'paid'.*--time"),
    ],
)
def test_refusals_name_the_cause(table, content, options, message):
    with pytest.raises(InputError, match=message):
        table(content, **options)


def test_dates_in_an_unknown_spelling_are_not_passed_over(series):
    content = "x,y\nw/c 8 Jan 24,6\nw/c 1 Jan 24,5\n"
    with pytest.raises(InputError, match=r"--dates.*--time none"):
        series(content)
    assert series(content, dates="w/c %d %b %y").values.tolist() == [5, 6]
    assert series(content, time="none").values.tolist() == [6, 5]


def test_one_column_of_decimal_commas(series):
    assert series("cases\n1,5\n2\n2,5\n", decimal=",").values.tolist() == [1.5, 2, 2.5]


@pytest.mark.parametrize("note", ["ok", '"two\nlines"'])
def test_long_files_name_the_right_line(series, note):
    days = pd.date_range("2000-01-01", periods=6000).astype(str)
    content = "Title\n\ndate,y,note\n" + "".join(f"{day},1,ok\n" for day in days)
    content = content.replace("ok", note, 1)
    line = content[: content.index(days[5000])].count("\n") + 1
    assert len(series(content)) == 6000
    with pytest.raises(InputError, match=f"'x' in line {line} "):
        series(content.replace(f"{days[5000]},1", f"{days[5000]},x"))
    with pytest.raises(InputError, match=f"Line {line} has more fields"):
        series(content.replace(f"{days[5000]},1", f"{days[5000]},1,5"))


@pytest.mark.parametrize(
    ("content", "formats"),
    [
        ("day;y\n30/01/2023;1.204,5\n31/01/2023;7\n", {"decimal": ",", "dates": "dmy"}),
        ("day,y\n1/30/2023,1.5\n1/31/2023,7\n", {"decimal": ".", "dates": "mdy"}),
        ("week,y\n201552,1\n201553,7\n", {"dates": "iso-week"}),
        ("day,y\n2023-01-30,1\n2023-01-31,7\n", {}),
    ],
)
def test_a_table_knows_the_formats_that_it_was_read_with(table, content, formats):
    found = table(content)
    assert formats_of(found) == formats
    assert table(content, **formats).to_frame().equals(found.to_frame())
