"""Links in the manual, and mentions of its pages elsewhere, lead somewhere."""

import re

import pytest

from pages import CHECKOUT, DOCS, PAGES, links, resolves

README = CHECKOUT / "README.md"
FOLDERS = ("benchmarks", "deploy", "k8s", "services", "shared", "tests")
TEXT_SUFFIXES = {"", ".example", ".html", ".js", ".json", ".py", ".toml", ".yaml", ".yml"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_relative_link_and_anchor_resolves(page):
    assert [target for target in links(page) if not resolves(target, page)] == []


def test_a_wrong_file_or_anchor_does_not_resolve(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "## `hmm-pca`, in short\n```sh\n# comment\n```\n[a](#hmm-pca-in-short) [b](#comment) [c](gone.md)"
    )
    assert [resolves(target, page) for target in links(page)] == [True, False, False]


def test_the_readme_leads_to_every_page():
    linked = {CHECKOUT / target.partition("#")[0] for target in links(README)}
    assert set(DOCS.rglob("*.md")) - linked == set()


def test_pages_named_in_code_and_alerts_exist():
    files = [*CHECKOUT.iterdir(), *(file for folder in FOLDERS for file in (CHECKOUT / folder).rglob("*"))]
    mentions = {
        (str(file.relative_to(CHECKOUT)), target)
        for file in files
        if file.is_file() and file.suffix in TEXT_SUFFIXES and "fixtures" not in file.parts
        for target in re.findall(r"\bdocs/[a-z0-9/-]+\.md(?:#[\w-]+)?", file.read_text(errors="ignore"))
    }
    assert any("#whosebeat" in target for _, target in mentions), "the alerts' runbooks"
    assert sorted((file, target) for file, target in mentions if not resolves(target, README)) == []
