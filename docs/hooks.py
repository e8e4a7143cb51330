"""MkDocs hooks: the repository's top pages join the site, and the commands list their options."""

import re
from pathlib import Path

from mkdocs.structure.files import File

from dqlm.cli.app import app

ROOT = Path(__file__).parent.parent
TOP_PAGES = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md"]
# Inline code and tags are matched so as to be skipped.
SUBSCRIPT = re.compile(r"(?<!</span>)<code>.*?</code>|<[^>]*>|_(?:\(([^)]*)\)|([A-Za-z0-9τ]+))")


def on_files(files, config):
    for name in TOP_PAGES:
        text = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        text = re.sub(r"\[([^]]+)\]\((?:LICENSE|CITATION\.cff)\)", r"\1", text)
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown, page, config, files):
    for name in TOP_PAGES:
        markdown = markdown.replace(f"../{name}", name)
    if page.file.src_uri == "commands.md":
        options = app.generate_docs(output_format="markdown")
        markdown += "\n" + options[options.index("## dqlm ") :]
    return markdown


def on_page_content(html, page, config, files):
    """The method's equations are plain text, such as x_t, so that they need no script."""
    if page.file.src_uri.startswith("method/"):
        return SUBSCRIPT.sub(
            lambda m: f"<sub>{m[m.lastindex]}</sub>" if m.lastindex else m[0], html
        )
    return html
