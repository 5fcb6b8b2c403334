"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
from os import environ, pathsep
from pathlib import Path
from textwrap import dedent
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "notebooks/README.md"]
FENCE = re.compile(r"^ *(?P<mark>`{3,})(?P<language>.*)\n(?P<code>(?s:.*?))^ *(?P=mark) *$", re.M)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|^\[[^]^]+\]: +(\S+)|<(?:img src|a href)=\"([^\"]+)", re.M)

NUMBER = re.compile(r"(-?\d+\.\d+)")


def script(text):
    """A page's ```python blocks, each on the lines that it has in the page."""
    code = ""
    for block in FENCE.finditer(text):
        if block["language"].strip() == "python":
            gap = text.count("\n", 0, block.start("code")) - code.count("\n")
            code += "\n" * gap + dedent(block["code"])
    return code


def run_examples(page, folder):
    """Run a page as a notebook would: in a new process, with no main file to import again."""
    runner = "import sys; exec(compile(sys.stdin.buffer.read(), sys.argv[1], 'exec'))"
    path = pathsep.join(filter(None, [str(ROOT), environ.get("PYTHONPATH")]))
    return subprocess.run(
        [sys.executable, "-c", runner, page],
        input=script(page.read_text("utf-8")),
        cwd=folder,
        env=environ | {"PYTHONPATH": path, "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )


def same_line(quoted, printed):
    """Equal but for spaces, seconds, and a last digit, which another processor may change."""
    quoted, printed = (NUMBER.split(re.sub(r"[\d.]+ s$", "", line)) for line in (quoted, printed))
    if [text.split() for text in quoted[::2]] != [text.split() for text in printed[::2]]:
        return False
    return all(
        abs(float(a) - float(b)) < 1.5 * 10.0 ** -len(a.partition(".")[2])
        for a, b in zip(quoted[1::2], printed[1::2], strict=True)
    )


def misquoted(text, output):
    """The lines of a page's ```text blocks that its examples did not print."""
    blocks = [block["code"] for block in FENCE.finditer(text) if block["language"] == "text"]
    lines = "".join(blocks).splitlines()
    return [a for a in lines if not any(same_line(a, b) for b in output.splitlines())]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", text.strip().lower()).replace(" ", "-") for text in headings}


def broken_links(page):
    broken = []
    for found in LINK.finditer(re.sub(r"`[^`\n]*`", "", prose(page))):
        link = urlsplit(found[found.lastindex])
        if link.scheme or link.netloc:
            continue
        target = page.parent / unquote(link.path) if link.path else page
        has_anchor = link.fragment and target.suffix == ".md"
        if not target.exists() or (has_anchor and unquote(link.fragment) not in anchors(target)):
            broken.append(link.geturl())
    return broken


@pytest.mark.examples
@pytest.mark.parametrize(
    "page", [page for page in PAGES if script(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    done = run_examples(page, tmp_path)
    assert done.returncode == 0, done.stderr
    assert misquoted(page.read_text("utf-8"), done.stdout) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    assert broken_links(page) == []


def test_the_index_lists_every_page():
    listed = re.findall(r"^\| \[.+?\]\(([\w-]+\.md)\)", prose(ROOT / "docs/index.md"), re.M)
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in ROOT.glob("docs/*.md"))


def test_a_stale_output_is_found():
    page = "```text\nx  1.24\nin 0.5 s\nx  1.30\ny  1.25\n```\n"
    assert misquoted(page, "x 1.25\nin 12.0 s\n") == ["x  1.30", "y  1.25"]


def test_a_failing_example_is_reported_with_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n```py\nnot run\n```\n  ```python\n  1 / x\n  ```\n")
    done = run_examples(page, tmp_path)
    assert done.returncode == 1
    assert 'page.md", line 8' in done.stderr
    assert "ZeroDivisionError" in done.stderr


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`\n[1](#a-b) [2](page.md#c) [3](gone.md) `f[0](x)` ![4](gone.png)\n")
    assert broken_links(page) == ["page.md#c", "gone.md", "gone.png"]
