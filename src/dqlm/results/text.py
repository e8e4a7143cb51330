"""Numbers and small tables as text, and as HTML for a notebook."""

import textwrap
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

MOST_ROWS = 24
_WIDTH = 100
_LEFT = 'style="text-align: left"'


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def figure(value: Any) -> str:
    """Four significant digits, without an exponent where that reads better."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def cells(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The first rows as text, without the columns that are empty, and a note of the rest."""
    shown = frame.head(MOST_ROWS).map(figure)
    rest = len(frame) - MOST_ROWS
    return shown.loc[:, (shown != "").any()], f"{rest:,} more rows" if rest > 0 else ""


def table(frame: pd.DataFrame) -> str:
    shown, more = cells(frame)
    return shown.to_string(index=False) + (more and f"\n({more})")


def aligned(facts: Mapping[str, str]) -> str:
    """Names in one column, and their texts wrapped in the next."""
    return "\n".join(
        textwrap.fill(f"{name:<11}{text}", _WIDTH, subsequent_indent=" " * 11)
        for name, text in facts.items()
    )


def warning_paragraphs(warnings: Iterable[str]) -> list[str]:
    return [textwrap.fill(f"Warning: {warning}", _WIDTH) for warning in warnings]


def _html_table(frame: pd.DataFrame) -> str:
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
        parts += [f"<p>{escape(caption)}</p>", _html_table(frame)]
    parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in warnings]
    # The classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
