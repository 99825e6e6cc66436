"""Sections of text and tables as a Word document, in Word's own styles so that it is easy to edit."""

import io
from collections.abc import Sequence

import docx
from docx.document import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Cm, Pt, RGBColor

from qxflow.reports.document import Bullets, Section, Table, Text
from qxflow.reports.exports.xtbml import printable

_PAGE, _MARGIN = (21.0, 29.7), 1.8  # A4, in centimetres
_SIZES = {"Normal": 10, "Title": 18, "Subtitle": 9, "Heading 1": 12, "Caption": 9}
_SMALL, _RED = Pt(8.5), RGBColor(0xB9, 0x1C, 0x1C)


def as_word(title: str, subtitle: str, sections: Sequence[Section]) -> bytes:
    """Give the file's content. Charts are left out."""
    document = docx.Document()
    page, about = document.sections[0], document.core_properties
    page.page_width, page.page_height = map(Cm, _PAGE)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Cm(_MARGIN)
    about.title, about.author, about.comments = printable(title)[:255], "qxflow", ""
    for name, size in _SIZES.items():
        style = document.styles[name]
        style.font.name, style.font.size = "Calibri", Pt(size)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after = Pt(0 if name == "Normal" else 7), Pt(3)
        spacing.line_spacing = 1
    document.add_heading(printable(title), 0)
    document.add_paragraph(printable(subtitle), "Subtitle")
    page.footer.paragraphs[0].add_run(printable(title)).font.size = _SMALL
    for section in sections:
        document.add_heading(section.title, 1)
        for block in section.blocks:
            if isinstance(block, Table):
                _add_table(document, block)
            elif isinstance(block, Bullets):
                for item in block.items:
                    document.add_paragraph(printable(item), "List Bullet")
            elif isinstance(block, Text):
                font = document.add_paragraph().add_run(printable(block.text)).font
                if block.style == "problem":
                    font.bold, font.color.rgb = True, _RED
    document.save(saved := io.BytesIO())
    return saved.getvalue()


def _add_table(document: Document, table: Table) -> None:
    if table.caption:
        document.add_paragraph(printable(table.heading), "Caption").paragraph_format.keep_with_next = True
    grid = document.add_table(0, len(table.columns), "Light List Accent 1")
    # In letters: a heading may wrap, and so may a long text.
    needs = [
        5 + min(max(*map(len, heading.split() or [""]), *(len(row[place]) for row in table.rows), 4), 36)
        for place, heading in enumerate(table.columns)
    ]
    widths = [Cm((_PAGE[0] - 2 * _MARGIN) * need / sum(needs)) for need in needs]
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for number, row in enumerate((table.columns, *table.rows)):
        for place, (cell, text) in enumerate(zip(grid.add_row().cells, row, strict=True)):
            paragraph = cell.paragraphs[0]
            font = paragraph.add_run(printable(text)).font
            font.size, font.bold = _SMALL, number == 0
            paragraph.alignment = (
                WD_ALIGN_PARAGRAPH.LEFT if place < table.labels else WD_ALIGN_PARAGRAPH.RIGHT
            )
            paragraph.paragraph_format.space_after = Pt(0)
            paragraph.paragraph_format.keep_with_next = number < len(table.rows)
    if table.note:
        document.add_paragraph().add_run(printable(table.note)).font.size = _SMALL
