"""Fonts for scripts that Matplotlib's own lacks, such as Chinese, if the machine has them."""

from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def complete_font(text: Text) -> None:
    if text.get_text().isascii():
        return
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    lacking = {c for c in text.get_text() if c != "\n" and not font.get_char_index(ord(c))}
    if families := sorted({family for c in lacking if (family := _family_with(c))}):
        text.set(fontfamily=[*text.get_fontfamily(), *families], fontweight="normal")


@cache
def _family_with(character: str) -> str | None:
    for entry in font_manager.fontManager.ttflist:
        # Last Resort has a box for every character.
        if entry.style != "normal" or entry.name.startswith(("Last Resort", ".")):
            continue
        try:
            if FT2Font(entry.fname).get_char_index(ord(character)):
                return entry.name
        except (OSError, RuntimeError):  # A font that was removed since Matplotlib listed it.
            continue
    return None
