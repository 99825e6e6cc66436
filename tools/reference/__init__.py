"""Fill the generated parts of the manual from the code."""

import re
from pathlib import Path

from tools.reference import commands, python, study_keys, tables

DOCS = Path(__file__).parents[2] / "docs"
_PART = re.compile(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
_WRITERS = {
    "keys": study_keys.markdown,
    "tables": tables.markdown,
    "commands": commands.markdown,
    "python": python.markdown,
}


def regenerated(text: str) -> str:
    """Give a page with each part between its two marks written anew."""

    def part(found: re.Match[str]) -> str:
        writer, *arguments = found[2].split()
        return f"{found[1]}\n{_WRITERS[writer](*arguments).strip()}\n\n{found[3]}"

    return _PART.sub(part, text)
