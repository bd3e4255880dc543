"""Sphinx's settings. The pages are plain Markdown, and their order is that of README.md's links."""

import re

project, root_doc = "irsd", "README"
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme, html_title = "furo", "irsd"
html_show_copyright = False


def add_contents(app, name, source):
    for section in source[0].split("\n## ")[1:] if name == root_doc else ():
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", section))
        caption = section.partition("\n")[0]
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def add_index(app, error):
    if error is None:
        (app.outdir / "index.html").write_bytes((app.outdir / f"{root_doc}.html").read_bytes())


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
