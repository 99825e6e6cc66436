"""Recognise and undo a conversion between LF and CRLF."""

import hashlib


def as_recorded(content: bytes, sha256: str) -> bytes | None:
    """The content with the line ends that give this checksum, or None if none do."""
    with_lf = content.replace(b"\r\n", b"\n")
    forms = (with_lf, with_lf.replace(b"\n", b"\r\n"))
    return next((form for form in forms if hashlib.sha256(form).hexdigest() == sha256), None)


def conversion(what: str, store: str) -> str:
    """The cause and the cure."""
    return (
        f"The line ends of {what} were converted between LF and CRLF, as Git on Windows or a transfer in "
        f'text mode does. To put them back, run: qxflow verify --mend-line-ends --store "{store}"'
    )
