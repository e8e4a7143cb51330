"""All that a combination rests on. It is saved as it is, so the method can change without a new
format, and a run week by week gives what one run would."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.combining.forecasts import KEYS, Forecasts
from dqlm.files.atomic import AnyPath
from dqlm.series import Calendar
from dqlm.storage.archive import Archive, write_archive

_KIND = "combination"


@dataclass(frozen=True, eq=False)
class State:
    calendar: Calendar
    forecasts: Forecasts
    observed: pd.DataFrame
    """id, time as a position, and value."""
    target: str | None
    id_columns: tuple[str, ...]
    issued: Forecasts | None = None
    """The combined forecasts that were given out. Revised values must not change them."""

    def after(self, new: "State") -> "State":
        """With later rows, which replace any that they repeat. An origin that has a new or changed
        forecast is combined again."""
        every = Forecasts.joined([self.forecasts, new.forecasts])
        rows = pd.concat([every.keys[KEYS], every.values], axis=1)
        is_same = rows.duplicated().to_numpy()
        changed = every.keys["origin"][
            (np.arange(len(rows)) >= len(self.forecasts.keys)) & ~is_same
        ]
        every = every.take(~is_same)
        forecasts = every.take(~every.keys.duplicated(KEYS, keep="last").to_numpy())
        observed = pd.concat([self.observed, new.observed], ignore_index=True)
        observed = observed.drop_duplicates(["id", "time"], keep="last")
        issued = self.issued and self.issued.take(
            ~self.issued.keys["origin"].isin(changed).to_numpy()
        )
        return replace(self, forecasts=forecasts, observed=observed, issued=issued)

    def save(self, path: AnyPath) -> None:
        """The caller holds the lock."""
        assert self.issued is not None
        fields = {
            "calendar": self.calendar,
            "forecasts": _packed(self.forecasts),
            "observed": _columns(self.observed),
            "target": self.target,
            "id_columns": self.id_columns,
            "issued": _packed(self.issued),
        }
        write_archive(path, _KIND, [], [], fields)

    @classmethod
    def load(cls, path: AnyPath) -> "State":
        with Archive(path, _KIND) as archive:
            saved = archive.load("shared")
        tables = {name: _unpacked(**saved[name]) for name in ("forecasts", "issued")}
        return cls(**saved | tables | {"observed": _frame(saved["observed"])})


def _columns(frame: pd.DataFrame) -> dict[str, Any]:
    """A column of text is saved as its codes and its labels."""
    columns: dict[str, Any] = {}
    for name in frame:
        if name in ("model", "id"):
            codes, labels = pd.factorize(frame[name])
            columns[str(name)] = codes, labels.tolist()
        else:
            columns[str(name)] = frame[name].to_numpy()
    return columns


def _frame(columns: dict[str, Any]) -> pd.DataFrame:
    def texts(codes: Ints, labels: tuple[str, ...]) -> pd.Index:
        return pd.Index(labels, dtype=str).take(codes)

    return pd.DataFrame({n: texts(*x) if isinstance(x, tuple) else x for n, x in columns.items()})


def _packed(forecasts: Forecasts) -> dict[str, Any]:
    keys = _columns(forecasts.keys.drop(columns="place"))
    return {"keys": keys, "levels": forecasts.levels, "values": forecasts.values.to_numpy()}


def _unpacked(keys: dict[str, Any], levels: Floats, values: Floats) -> Forecasts:
    return Forecasts(_frame(keys).assign(place=""), pd.DataFrame(values, columns=levels))
