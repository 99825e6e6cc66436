"""Bring the manual's reference pages up to date: uv run python -m tools.reference"""

from tools.reference import DOCS, regenerated

for page in DOCS.glob("*.md"):
    page.write_text(regenerated(page.read_text("utf-8")), "utf-8")
