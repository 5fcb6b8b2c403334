"""Sphinx's settings for the manual. `bash .ci/site` builds it.

The source folder is the whole repository, so that a relative link means the same in the site as
on a Git host. The pages are plain Markdown: all that only Sphinx understands is added here.
"""

import inspect
import re
import shutil
from html import escape
from pathlib import Path

import bbdask as bb
from bbdask.functionals.protocol import Functional

ROOT = Path(__file__).parents[1]
RESULTS = "benchmarks/results"

project = "bbdask"
author = copyright = "The bbdask contributors"
release = bb.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*"]
exclude_patterns = [".*", "bbdask", "build", "dist", "tests"]

myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
smartquotes_action = "D"  # dashes only, as quotes in a docstring are often code

default_role = "py:obj"  # `name` in a docstring is a link where the name is public
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"bbdask {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
copybutton_selector = "div:not(.highlight-text, .output) > div.highlight > pre"

LEADING = ("bootstrap", "lossless")  # the other methods' docstrings refer to these

# Public, but not in `bbdask`'s namespace, as users only ever receive them.
RETURNED = [
    "bbdask.posterior.diagnostics.Diagnostics",
    "bbdask.posterior.diagnostics.Check",
    "bbdask.posterior.report.public.Report",
]


def toctree(rows, caption=""):
    """A part of the sidebar, from the links that begin a table's rows."""
    links = re.findall(r"^\| \[(.+?)\]\(([^)#]+)\.(?:md|ipynb)\)", rows, re.M)
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    entries = [f"{title} <{path}>" for title, path in links]
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""]) if links else ""


def section_of(thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return "Errors"
    if thing is bb.DirichletProcess or (inspect.isclass(thing) and issubclass(thing, Functional)):
        return "Models and priors"
    if thing in (bb.table, bb.Table, bb.shuffle):
        return "Data"
    if thing is bb.slurm:
        return "Clusters"
    if thing in (bb.Posterior, bb.load, bb.report):
        return "Results"
    return "Methods"


def reference():
    """An entry for every public name, so that a new one cannot be forgotten."""
    titles = ("Methods", "Models and priors", "Data", "Results", "Clusters", "Errors")
    sections = {title: [] for title in titles}
    for name in sorted(bb.__all__, key=lambda name: (name not in LEADING, name.lower())):
        thing = getattr(bb, name)
        entry = f".. auto{'class' if inspect.isclass(thing) else 'function'}:: bbdask.{name}"
        sections[section_of(thing)].append(entry + "\n   :members:" * (thing is bb.Posterior))
    for path in RETURNED:
        sections["Results"].append(f".. autoclass:: {path}\n   :members:\n   :undoc-members:")
    return "".join(
        f"\n## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(entries) + "\n```\n"
        for title, entries in sections.items()
    )


def complete_page(app, name, source):
    text = source[0]
    if name == root_doc:
        for section in text.split("\n## ")[1:]:
            text += toctree(section, caption=section.partition("\n")[0])
    elif name == "notebooks/README":
        text += toctree(text)
    elif name == "docs/reference":
        text += reference()
    folder = rf"\[([^]]+)\]\(((?:\.\./)?{RESULTS})/?\)"  # a Git host lists a folder by itself
    source[0] = re.sub(folder, r'<a href="\2/index.html">\1</a>', text)


def hide_constructor(app, what, name, thing, options, signature, returns):
    if name in ("bbdask.Posterior", "bbdask.Table", *RETURNED):  # users never call these
        return "", None
    return None


def list_results(app):
    shutil.copytree(ROOT / RESULTS, app.outdir / RESULTS, dirs_exist_ok=True)
    names = sorted(escape(file.name) for file in (ROOT / RESULTS).iterdir())
    items = "".join(f'<li><a href="{name}">{name}</a></li>' for name in names)
    page = {"title": "Benchmark results", "body": f"<h1>Benchmark results</h1><ul>{items}</ul>"}
    yield f"{RESULTS}/index", page, "page.html"


def write_front_door(app, error):
    (app.outdir / "index.html").write_text(
        '<!doctype html><meta charset="utf-8"><title>bbdask</title>'
        f'<meta http-equiv="refresh" content="0; url={root_doc}.html">'
        f'<a href="{root_doc}.html">The bbdask manual</a>\n'
    )


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("html-collect-pages", list_results)
    app.connect("build-finished", write_front_door)
