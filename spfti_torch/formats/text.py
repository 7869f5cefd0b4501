"""Decoding text files, whatever their encoding and line ends."""

import codecs
import re

from ..core.errors import InputError

# UTF-32 comes first, since its little-endian byte order mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UTF32 = (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)
# Zero bytes with which instruments pad their fields. Any others are damage, and may hide lost rows.
_PADDING = re.compile(r"(?<!\0)\0++(?=[ \t]*(?:[\n;]|\Z))|^[^\n\d\0+.-][^\n\0]*+\0[^\n]*", re.M)


def wide_encoding(content: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec that the file's first bytes indicate, or None."""
    head = re.sub(b"\0{3,}", b"", content[:4096]) if content[:4] not in _UTF32 else content[:4]
    encoding = next((known for mark, known in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 3:  # UTF-16 with no mark.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def whole_lines(content: bytes, encoding: str | None) -> int:
    """The number of bytes up to the last line end. A lone CR counts only where there is no LF."""
    for end in (end.encode(encoding or "utf-8") for end in "\n\r"):
        at = content.rfind(end)
        while at > 0 and at % len(end):  # Those were the halves of two characters.
            at = content.rfind(end, 0, at + len(end) - 1)
        if at >= 0:
            return at + len(end)
    return 0


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows-1252. Every line end becomes `\\n`.

    To decode a later part of a file, pass the `wide_encoding` of its start.
    """
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a locked Excel file; save it as .xlsx or .csv")
    encoding = encoding or wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"{name} is cut off or damaged: it is not whole {encoding}") from None
        # Code pages agree on digits and separators, so a wrong guess can only misspell a name.
        text = content.decode("cp1252", errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text and not re.search("[\x01-\x08\x0e-\x19]", text):
        text = _PADDING.sub(lambda found: found[0].replace("\0", ""), text)
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged: it holds zero bytes")
    # Concatenated files keep their byte order marks, and DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")
