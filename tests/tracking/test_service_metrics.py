"""Prometheus responses, and readings that come down a pipe."""

import io
import json
import os
import threading

import numpy as np
import pandas as pd
import pytest

import dqlm
from dqlm.files.prometheus import responses

START = 1_700_000_100


def response(series, first=0):
    result = [
        {"metric": labels, "values": [[START + 300 * (first + n), str(x)] for n, x in enumerate(y)]}
        for labels, y in series
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def read(text, **options):
    return dqlm.read(io.StringIO(text), **options)


@pytest.fixture
def piped(cli, monkeypatch):
    def run(words, text):
        out, into = os.pipe()

        def feed():
            with open(into, "w", encoding="utf-8") as pipe:
                pipe.write(text)

        (writer := threading.Thread(target=feed)).start()
        with open(out, encoding="utf-8") as pipe:
            monkeypatch.setattr("sys.stdin", pipe)
            outcome = cli(words)
        writer.join()
        return outcome

    return run


def test_a_range_query_is_a_series_in_utc():
    text = response([({}, [1.204, "NaN", "+Inf", "1e-07", -2])])
    for spelled in text, json.dumps(json.loads(text), indent=2, sort_keys=True):
        y = read(spelled).single().to_pandas()
        assert y.index[0] == pd.Timestamp("2023-11-14 22:15", tz="UTC")
        np.testing.assert_array_equal(y, [1.204, np.nan, np.nan, 1e-7, -2])


def test_series_stay_apart_by_their_labels_and_pages_join():
    api, web = {"__name__": "up", "job": "api", "at": 'a"é'}, {"job": "web"}
    text = (
        response([(api, [1, 2, 3])]) + response([(api, [3, 4])], 2) + response([(web, [7, 8])], 9)
    )
    table = read(text)
    assert list(table) == ['up{at="a\\"é",job="api"}', '{job="web"}']
    assert [series.values.tolist() for series in table.values()] == [[1, 2, 3, 4], [7, 8]]
    assert read(response([(web, [7, 8])]), id="series").is_panel


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"status":"error","errorType":"bad_data","error":"parse error"}', "parse error"),
        (response([]), "matched no samples"),
        (response([({}, [1, 2])]).replace("matrix", "vector"), "query_range"),
        (response([({}, [1, 2])])[:-9], "cut short"),
        (response([({}, [1, "many"])]), r"\[time, value\] samples"),
    ],
)
def test_a_response_without_data_says_why(text, message):
    with pytest.raises(dqlm.InputError, match=message):
        read(text)


def test_json_lines_with_a_status_are_not_a_response():
    lines = "\n".join(json.dumps({"status": "success", "t": t, "y": 2 * t}) for t in range(5))
    assert read(lines, time="t", value="y").single().values.tolist() == [0, 2, 4, 6, 8]


def test_each_response_is_given_as_soon_as_it_is_whole():
    one = response([({"job": "é}"}, [1, 2])]).replace("\\u00e9", "é").encode()
    chunks = [one[:50], one[50:] + one + b"\n", one[:-2], b""]
    stream = type("Stream", (), {"read1": lambda self, size: chunks.pop(0)})()
    arriving = responses(stream)
    assert (next(arriving), next(arriving), len(chunks)) == (one, one, 2)
    assert list(arriving) == [one[:-2]]


@pytest.mark.parametrize("broken", [b"<html>502 Bad Gateway</html>", b'{"status":"success","da'])
@pytest.mark.parametrize("size", [7, 10**4])
def test_a_broken_response_holds_up_no_later_one(broken, size):
    one = response([({}, [1, 2])]).encode()
    pipe = io.BytesIO(one + broken + one + b"\n" * 10**5)
    arriving = responses(type("Stream", (), {"read1": lambda self, _: pipe.read(size)})())
    assert [next(arriving) for _ in range(3)] == [one, broken, one]
    assert pipe.read()


def test_a_pipe_of_overlapping_responses_is_followed(piped):
    y = np.random.default_rng(0).normal(100, 2, 700).round(2)
    y[660:670] = 3
    failures = response([]) + "code\n502\n"
    text = response([({}, y[:640])]) + failures + response([({}, y[620:])], 620)
    run = piped("monitor - --budget month --side below --train 600 --state s --jsonl", text)
    assert run.code == 3
    assert [json.loads(line)["kind"] for line in run.out.splitlines()] == ["below"]
    assert "Left out response 2" in run.err
    assert "Left out response 3. It is not from Prometheus" in run.err
    assert "1 alert in 100 new steps" in run.err


def test_a_pipe_waits_for_the_daily_cycle_or_says_that_it_has_not_seen_one(piped):
    times = pd.date_range("2024-04-01", periods=4 * 288, freq="5min", name="time")
    noise = np.random.default_rng(1).normal(0, 2, len(times))
    y = pd.Series(
        100 - 50 * np.cos(2 * np.pi * np.arange(len(times)) / 288) + noise, times, name="y"
    )
    whole = piped("monitor - --budget month --side both", y.to_csv())
    assert "in 576 new steps" in whole.err
    assert len(whole.out.splitlines()) <= 2
    short = piped("monitor -", y[:200].to_csv())
    assert "has not seen a daily cycle" in short.err
    assert "in 100 new steps" in short.err
