"""`--plot FILE` on each command."""

from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("words", "file", "start"),
    [
        ("fit nile", "a.png", b"\x89PNG"),
        ("forecast nile --horizon 3", "a.pdf", b"%PDF"),
        ("backtest nile --origins 3", "a.svg", b"<?xml"),
        ("targets nile --base 1960 --reduction 1980=10%", "a.SVG", b"<?xml"),
        ("track nile --state state", "a.svg", b"<?xml"),
        ("track nile --state state --horizon 2", "a.svg", b"<?xml"),
        ("monitor nile --above-quantile 0.999 --bayes-factor inf", "a.svg", b"<?xml"),
    ],
)
def test_a_command_draws_and_still_writes_its_table(cli, words, file, start):
    outcome = cli(f"{words} --trend 1 --plot {file}")
    assert len(outcome.frame.columns) > 3
    assert Path(file).read_bytes().startswith(start)


@pytest.mark.parametrize("command", ["fit", "monitor"])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--plot a.gif", ".png, .svg or .pdf"),
        ("--plot absent/a.png", "no folder"),
        ("--plot data.png", "also an input"),
        ("--plot a.png -o a.png", "two names"),
        ("--plot a.png --id shop", "panel"),
    ],
)
def test_a_bad_picture_is_refused_and_nothing_is_written(cli, command, options, words):
    data = "shop,day,y\n" + "".join(f"a,{n},{n % 7}\n" for n in range(40))
    Path("data.png").write_text(data)
    outcome = cli(f"{command} data.png {options}")
    assert (outcome.code, outcome.out) == (2, "")
    assert words in outcome.err
    assert [path.read_text() for path in Path().iterdir()] == [data]
