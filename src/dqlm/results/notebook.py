"""Results as HTML for a notebook, whose own theme styles the tables."""

from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd

from dqlm.results.text import cells

_LEFT = 'style="text-align: left"'


def _table(frame: pd.DataFrame) -> str:
    shown, more = cells(frame)
    return shown.to_html(index=False, border=0, escape=True) + (more and f"<p>{more}</p>")


def summary_html(
    title: str,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    warnings: Iterable[str] = (),
) -> str:
    rows = "".join(
        f"<tr><th {_LEFT}>{escape(name)}</th><td {_LEFT}>{escape(text)}</td></tr>"
        for name, text in facts.items()
    )
    parts = [f"<p><strong>{escape(title)}</strong></p>", f"<table>{rows}</table>" * bool(rows)]
    for caption, frame in tables.items():
        parts += [f"<p>{escape(caption)}</p>", _table(frame)]
    parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in warnings]
    # The classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
