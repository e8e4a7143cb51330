"""The manual's examples run and show what it says, and its reference names the whole interface."""

import io
import os
import re
import shlex
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import dqlm
from dqlm.cli import main

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.rglob("*.md"))]
ALERT = 3


def examples(page):
    """Python blocks, and the lines of shell blocks that call dqlm."""
    for language, code in re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if language == "python":
            yield language, code
        else:
            lines = code.replace("\\\n", " ").splitlines()
            yield from ((language, line) for line in lines if line.startswith("dqlm "))


def name(page):
    return page.relative_to(ROOT).as_posix()


def clear_of_zero(frame, column):
    return list(frame.query("lower > 0 or upper < 0")[column])


def starts(alerts):
    return [str(start)[:13] for start in alerts.incidents()["start"]]


# What a page's prose and comments say of its examples' results, in the examples' own names.
CLAIMS = {
    "docs/models.md": ["str(nile.jumps().nlargest(1, 'estimate').time.item())[:4] == '1899'"],
    "docs/regression.md": [
        "clear_of_zero(contrast, 'coefficient') == ['heat']",
        "lost.total_lower.item() < -80 < lost.total_upper.item() < 0",
    ],
    "docs/input.md": ["list(rate.values) == [4.5, 4.25, 3.65]"],
    "docs/how-to/demand.md": [
        "'East/cola' in Path('week.html').read_text('utf-8')",
        "levels.loc['tonic', 'value'].gt(0).sum() == 4",
    ],
    "docs/how-to/growth-at-risk.md": [
        "contrast.set_index('coefficient').upper['lag(spending)'] < 0"
    ],
    "docs/how-to/trends.md": [
        "clear_of_zero(trends, 'quantile') == [0.5]",
        "trends.excess_lower.iloc[-1] < 0 < trends.excess.iloc[-1]",
    ],
    "docs/how-to/surveillance.md": ["starts(alerts)[-1].startswith('2023-09')"],
    "docs/how-to/service-metrics.md": ["starts(alerts) == ['2024-04-05 09']"],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.stdin", io.StringIO())
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            with pytest.warns(dqlm.FitWarning) if "# It warns" in code else nullcontext():
                exec(compile(code, name(page), "exec"), namespace)
            pyplot.close("all")
        else:
            status = main(shlex.split(code, comments=True)[1:])
            assert status in (0, ALERT), f"{code}\n{capsys.readouterr().err}"
    for claim in CLAIMS.get(name(page), []):
        assert eval(claim, globals(), namespace), claim


def test_each_claim_has_its_page():
    assert set(CLAIMS) <= {name(page) for page in PAGES}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = Path(os.path.normpath(page.parent / target)) if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def referenced():
    """Each name that the reference takes from the docstrings, with its listed members."""
    text = "".join(page.read_text("utf-8") for page in (DOCS / "reference").glob("*.md"))
    entries = re.findall(
        r"^::: dqlm\.(\S+)(?:\s+options:\s+members: \[(.*?)\])?", text, re.M | re.S
    )
    return {path: re.findall(r"\w+", members) for path, members in entries}


def test_the_reference_has_every_public_name():
    assert set(dqlm.__all__) - {path.split(".")[0] for path in referenced()} == set()


@pytest.mark.parametrize("path", [path for path, members in referenced().items() if members])
def test_the_reference_lists_a_class_s_members(path):
    module, _, kind = f"dqlm.{path}".rpartition(".")
    found = getattr(import_module(module), kind)
    members = {*dir(found), *getattr(found, "__annotations__", ())}
    listed = set(referenced()[path])
    assert listed - members == set()
    if path in dqlm.__all__ and path != "Model":  # A model's fields are its arguments.
        assert {member for member in vars(found) if not member.startswith("_")} - listed == set()
