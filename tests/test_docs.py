"""The code in the pages runs, and their links lead somewhere."""

import re
from urllib.parse import unquote, urlsplit

import pytest
from launch import ROOT, run
from pages import DOCS, README, python_blocks, tokens

WITH_CODE = [page for page in [README, *DOCS] if python_blocks(page)]


def name(page):
    return str(page.relative_to(ROOT))


def links(page):
    for block in tokens(page):
        for token in [block, *(block.children or [])]:
            if token.type in ("link_open", "image"):
                yield token.attrGet("href") or token.attrGet("src")
            elif token.type in ("html_block", "html_inline"):
                yield from re.findall(r'(?:href|src)="([^"]*)"', token.content)


def anchors(page):
    blocks = tokens(page)
    titles = [blocks[i + 1].content for i, block in enumerate(blocks) if block.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    broken = []
    for link in links(page):
        url = urlsplit(link)
        if url.scheme or url.netloc:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        has_anchor = url.fragment and target.suffix == ".md"
        if not target.exists() or (has_anchor and unquote(url.fragment) not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", WITH_CODE, ids=name)
def test_python_blocks_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(python_blocks(page)), encoding="utf-8")
    folder = tmp_path / "empty"
    folder.mkdir()
    run([script], cwd=folder, timeout=500)


@pytest.mark.parametrize("page", [README, *DOCS], ids=name)
def test_relative_links_exist(page):
    assert broken_links(page) == []


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text('# A `title`\n[a](page.md#a-title) [b](#none) ![c](c.png) <img src="d.png"> `[e](e)`\n')
    assert broken_links(page) == ["#none", "c.png", "d.png"]
