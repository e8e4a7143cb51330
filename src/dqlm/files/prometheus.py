"""The JSON that a Prometheus range query returns, as a table of time, value and series."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pandas as pd

from dqlm.errors import InputError, warn
from dqlm.files.frames import from_frame
from dqlm.files.sheet import Sheet, check_size

_START = re.compile(
    r'\{\s*("status"\s*:\s*"(success|error)"\s*,\s*"(data"\s*:\s*\{|error(Type)?"|warnings"|infos"'
    r'|isPartial")|"data"\s*:\s*\{\s*"result(Type)?")'
)
"""How a response starts. A row of JSON Lines may have a status too, but not these beside it."""
_OPENING = 200
"""The bytes in which that shows."""
RESPONSE = re.compile(rf"\s*{_START.pattern}")
_NOT_SPACE = re.compile(r"\S")


def from_prometheus(text: str, ids: tuple[str, ...]) -> Sheet:
    """Several responses in a row, such as the pages of a long range, are one table."""
    decoder = json.JSONDecoder()
    results = []
    notes = []
    at = 0
    try:
        while start := _NOT_SPACE.search(text, at):
            response, at = decoder.raw_decode(text, start.start())
            _pass_on_warnings(response)
            results += _results(response)
            notes += [f"Prometheus notes: {each}" for each in response.get("infos") or ()]
        frame = _samples(results)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"The Prometheus response is not valid JSON at line {error.lineno} ({error.msg}). "
            "It may have been cut short: query again."
        ) from None
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError):
        raise InputError(
            "This starts like a Prometheus response, but its result is not a list of series with "
            "[time, value] samples. Give the output of /api/v1/query_range as it is."
        ) from None
    if not ids and frame["series"].nunique() > 1:  # They must stay apart even if no time repeats.
        frame = frame.rename(columns={"series": "unique_id"})
    return from_frame(frame).noted(*notes)


def _pass_on_warnings(response: Any) -> None:
    """Thanos reports a store that did not answer among these, and VictoriaMetrics by isPartial."""
    partial = ["the result is partial, so values may be too low"] * bool(response.get("isPartial"))
    for message in [*(response.get("warnings") or ()), *partial]:
        warn(f"Prometheus warns: {message}")


def is_response(start: bytes) -> bool:
    return bool(RESPONSE.match(start[:_OPENING].decode("latin-1")))


def responses(stream: Any) -> Iterator[bytes]:
    """Those of a live pipe, as soon as they are whole. Nothing need come between two of them.

    One that is broken, such as a proxy's error page, ends where the next one starts.
    """
    waiting = ""  # A letter for each byte
    while chunk := stream.read1(1 << 20):
        searched = max(len(waiting) - _OPENING, 1)
        waiting = (waiting + chunk.decode("latin-1")).lstrip()
        check_size(len(waiting))
        while end := _first_end(waiting, searched):
            yield waiting[:end].encode("latin-1")
            waiting = waiting[end:].lstrip()
            searched = 1
    if waiting:
        yield waiting.encode("latin-1")


def _first_end(text: str, searched: int) -> int:
    """Where the first response ends, or 0 if more may come. No other starts before `searched`."""
    later = _START.search(text, searched)
    if later or text.rstrip().endswith("}"):
        with suppress(ValueError, RecursionError):
            return json.JSONDecoder().raw_decode(text)[1]
    return later.start() if later else 0


def _results(response: Any) -> list[Any]:
    if response.get("status") == "error":
        raise InputError(f"Prometheus returned an error, not data: {response.get('error')}")
    if (kind := response["data"]["resultType"]) != "matrix":
        raise InputError(
            f"The Prometheus result is a {kind}, which has no history. Use /api/v1/query_range."
        )
    if any("histograms" in each for each in response["data"]["result"]):
        raise InputError("The result has native histograms. Query histogram_quantile of them.")
    return list(response["data"]["result"])


def _selector(labels: dict[str, str]) -> str:
    """A series as Prometheus writes it: up{job="api"}."""
    others = sorted((name, value) for name, value in labels.items() if name != "__name__")
    inside = ",".join(f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in others)
    return labels.get("__name__", "") + f"{{{inside}}}" * bool(inside) or "{}"


def _samples(results: list[Any]) -> pd.DataFrame:
    rows = [
        (selector, round(1000 * float(time)), float(value))
        for each in results
        for selector in [_selector(each["metric"])]
        for time, value in each["values"]
    ]
    if not rows:
        raise InputError("The Prometheus query matched no samples. Check it and its time range.")
    frame = pd.DataFrame(rows, columns=["series", "time", "value"])
    frame = frame.drop_duplicates(["series", "time"], keep="last", ignore_index=True)
    frame["time"] = pd.to_datetime(frame["time"], unit="ms", utc=True)
    # A ratio is infinite while its denominator is 0, which is no reading.
    frame["value"] = frame["value"].where(frame["value"].abs() < float("inf"))
    return frame
