"""Draw the manual's pictures: python docs/pictures.py [PAGE ...]

A picture is what the example just above it draws, so the two cannot differ.
"""

import re
import shlex
import sys
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib import pyplot
from PIL import Image

import dqlm
from dqlm.cli import main

DOCS = Path(__file__).resolve().parent
README = DOCS.parent / "README.md"
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n!\[[^]]*\]\((.*?)\))?", re.M | re.S)
WIDTH = 1200


def shrink(source, path):
    """Keep the repository small: a plot needs few colours."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((WIDTH, WIDTH))
    picture.quantize(256).save(path, optimize=True)


def save_figure(path):
    pyplot.savefig("figure.png", dpi=WIDTH / pyplot.gcf().get_figwidth())
    shrink("figure.png", path)


def draw_page(page):
    examples = EXAMPLE.findall(page.read_text("utf-8"))
    namespace = {}
    while any(picture for _, _, picture in examples):
        language, code, picture = examples.pop(0)
        pyplot.close("all")
        if language == "python":
            exec(code, namespace)
            if picture:
                save_figure(page.parent / picture)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                words = shlex.split(line)
                main(words[1:])
            if picture:
                shrink(words[words.index("--plot") + 1], page.parent / picture)


def draw_readme():
    _, (left, right) = pyplot.subplots(1, 2, figsize=(11.2, 3.4), layout="constrained")
    nile = dqlm.datasets.nile().rename("the Nile's flow")
    dqlm.Model(dqlm.Trend()).fit(nile).plot(ax=left).set_ylabel("10⁸ m³ a year")
    gas = dqlm.datasets.uk_gas().rename("UK gas use")
    forecast = dqlm.Model().fit(gas).forecast(12, quantiles=dqlm.HUB_QUANTILES)
    forecast.plot(ax=right, last=16).set_ylabel("million therms a quarter")
    save_figure(DOCS / "images" / "quantiles.png")


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    for page in pages or [README, *sorted(DOCS.rglob("*.md"))]:
        with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(StringIO()):
            if page == README:
                draw_readme()
            else:
                draw_page(page)
