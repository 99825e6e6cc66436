"""Bytes to text, for study files and data alike."""

import codecs

from qxflow._errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(
    content: bytes, name: str, encoding: str | None = None, *, partial: bool = False
) -> tuple[str, bool]:
    """The text with plain line ends, and whether a Windows code page had to be assumed.

    `partial` allows content that stops in the middle of a character.
    """
    declared = next((codec for mark, codec in _MARKS if content.startswith(mark)), encoding)
    if declared is None and content[:200].count(0) > len(content[:200]) / 4:
        declared = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    guessed = False
    try:
        "".encode(declared or "utf-8")  # refuses codecs that are not text encodings
        text = codecs.getincrementaldecoder(declared or "utf-8")().decode(content, final=not partial)
    except LookupError:
        raise DataError(
            f'{name}: there is no encoding {declared!r}. Try "utf-8", "cp1252" or "cp1250".'
        ) from None
    except UnicodeError as error:
        if declared:
            raise DataError(f"{name} is not valid {declared} ({error}). Save it again as UTF-8.") from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a"), guessed
