"""Ana and ANA are one model, and one file's 6 is the 06 of the others, or of the state. Apart,
each would lose what the other has learned."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm.combining.sources import Given
from dqlm.combining.state import State
from dqlm.combining.tables import Rows
from dqlm.series.names import matching, name_key, spellings
from dqlm.series.wording import listed, quoted


def with_one_spelling(given: Given, saved: State | None = None) -> Given:
    old = pd.DataFrame(columns=["model", "id"]) if saved is None else saved.forecasts.keys
    ids = old["id"].unique().tolist()
    old_keys = set(map(name_key, ids))
    usual = spellings(Counter(id for rows in given.parts for id in rows.ids.categories))
    known_id = matching([*ids, *(id for id, *_ in usual if name_key(id) not in old_keys)])
    known_model = matching(old["model"].unique().tolist())

    parts = []
    taken = dict[tuple[str, str], None]()
    for rows in given.parts:
        merged = _among_models(rows)
        models = _respelled(rows.models, merged)
        new_models = _as_known(models, known_model)
        new_ids = _as_known(rows.ids, known_id)
        parts.append(
            replace(rows, models=_respelled(models, new_models), ids=_respelled(rows.ids, new_ids))
        )
        taken |= dict.fromkeys([*merged.items(), *new_models.items(), *new_ids.items()])
    told = [f"Took {listed(f'{quoted(a)} as {quoted(b)}' for a, b in taken)}."] * bool(taken)
    return replace(given, parts=parts, warnings=[*given.warnings, *told])


def _respelled(names: "pd.Categorical[str]", new: dict[str, str]) -> "pd.Categorical[str]":
    if not new:
        return names
    codes, labels = pd.factorize(pd.Index([new.get(name, name) for name in names.categories]))
    kept: Any = codes[names.codes]
    return pd.Categorical.from_codes(kept, labels)


def _among_models(rows: Rows) -> dict[str, str]:
    """The commonest spelling stands, unless two of them make the same forecast."""
    sizes = np.bincount(rows.models.codes, minlength=len(rows.models.categories))
    every = spellings(dict(zip(rows.models.categories, sizes.tolist(), strict=True)))
    new: dict[str, str] = {}
    for names in (each for each in every if len(each) > 1):
        dates = [stamps.wall for stamps in (rows.origins, rows.times) if stamps]
        columns = rows.ids.codes, *dates, *([] if rows.horizons is None else [rows.horizons])
        made = pd.DataFrame(dict(enumerate(columns))).assign(model=rows.models.codes)
        made = made[np.asarray(rows.models.isin(names))].drop_duplicates()
        if not made.drop(columns="model").duplicated().any():
            new |= dict.fromkeys(names[1:], names[0])
    return new


def _as_known(names: "pd.Categorical[str]", known: Callable[[str], str | None]) -> dict[str, str]:
    """Names that one table has side by side are different ones."""
    found = {name: old for name in names.categories if (old := known(name)) and old != name}
    own = matching(names.categories.tolist() if found else [])
    return {name: old for name, old in found.items() if own(old) == name}
