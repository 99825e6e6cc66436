"""A MkDocs hook that turns formulas into MathML, so that the site needs no script and no outside host."""

import html
import re

from latex2mathml.converter import convert

_STYLE = "overflow-x: auto; overflow-y: hidden; padding: 0.3em 0; font-size: 115%"
_FORMULA = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        mathml = convert(html.unescape(found[1]), display="block")
        return f'<div style="{_STYLE}">{mathml}</div>'

    return _FORMULA.sub(as_mathml, content)
