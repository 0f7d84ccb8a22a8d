"""Makes the README the front page, and its lists of links the site's navigation."""

import re
import shutil

SECTIONS = "Tutorial", "Guides", "Reference", "Examples"


def add_navigation(app, name, source):
    if name != app.config.root_doc:
        return
    sections = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", source[0], re.DOTALL | re.MULTILINE))
    for caption in SECTIONS:
        links = re.findall(r"\[([^\]]+)\]\(([^)#]+)\.(?:md|ipynb)\)", sections[caption])
        entries = "\n".join(f"{title.replace('`', '')} <{page}>" for title, page in links)
        source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}\n```\n"


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
