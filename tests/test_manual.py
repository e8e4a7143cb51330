"""Every example in the manual runs, and the manual names the whole interface."""

import io
import os
import re
import shlex
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import dqlm
from dqlm.cli import main
from dqlm.cli.app import _COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMANDS = [*_COMMANDS]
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
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.stdin", io.StringIO())
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dqlm.FitWarning)
            if language == "python":
                exec(compile(code, name(page), "exec"), namespace)
            else:
                status = main(shlex.split(code, comments=True)[1:])
                assert status in (0, ALERT), f"{code}\n{capsys.readouterr().err}"
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = Path(os.path.normpath(page.parent / target)) if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    members = [member for member in dir(dqlm.Fit) if not member.startswith("_")]
    assert [n for n in [*dqlm.__all__, *members] if not re.search(rf"\b{n}\b", page)] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_command_page_names_every_option(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert main([command, "--help"]) == 0
    options = set(re.findall(r"^\W+(--[a-z-]+)", capsys.readouterr().out, re.M))
    page = (
        (ROOT / "docs" / "commands.md").read_text("utf-8").replace("--no-baselines", "--baselines")
    )
    assert len(options) > 20
    assert {option for option in options if option not in page} == set()
