"""Reads the Markdown pages of the project."""

from launch import ROOT
from markdown_it import MarkdownIt

README = ROOT / "README.md"
DOCS = sorted((ROOT / "docs").rglob("*.md"))


def tokens(page):
    """The block tokens of a page, in order; inline tokens are their children."""
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def python_blocks(page):
    return [token.content for token in tokens(page) if token.type == "fence" and token.info.strip() == "python"]
