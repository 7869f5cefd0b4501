"""Text files in the encodings that people save them in."""

import codecs

from ..core.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, name: str) -> str:
    """UTF-8, UTF-16 or UTF-32, else a Windows code page. Every line end becomes `\\n`."""
    head = content[:4096]
    encoding = next((known for mark, known in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 3:  # UTF-16 with no mark.
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"{name} is cut off or damaged: it is not whole {encoding}") from None
        # Code pages agree on digits and separators, so a wrong guess can only misspell a name.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged: it holds zero bytes")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined keep their marks, and DOS programs end theirs with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")
