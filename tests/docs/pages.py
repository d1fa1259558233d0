"""Reads the manual's Markdown: its examples, links and anchors."""

import re
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
DOCS = CHECKOUT / "docs"
PAGES = [CHECKOUT / "README.md", *sorted(DOCS.rglob("*.md"))]

_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page, language):
    return [code for tag, code in _FENCED.findall(page.read_text()) if tag == language]


def links(page):
    """The targets that are in this repository, as written."""
    return [target for target in re.findall(r"\]\(([^)\s]+)\)", _prose(page)) if "://" not in target]


def anchors(page):
    """The ids that GitHub gives to the headings."""
    headings = re.findall(r"^#+ (.+)$", _prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(target, source):
    path, _, anchor = target.partition("#")
    file = source.parent / path if path else source
    return file.exists() and (not anchor or anchor in anchors(file))


def _prose(page):
    return _FENCED.sub("", page.read_text())
