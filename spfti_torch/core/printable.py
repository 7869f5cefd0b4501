"""Escaping control characters in users' text, so that it is safe to display."""

import re

# Control characters but the tab and the line feed, which XML forbids and a terminal obeys; marks
# that reorder the text around them; and code points that no encoding or no XML can hold.
_UNSAFE = "\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff"
_IN_TEXT, _IN_A_LINE = re.compile(f"[{_UNSAFE}]"), re.compile(f"[{_UNSAFE}\t\n\u2028\u2029]")


def printable(text: str, *, lines: bool = False) -> str:
    r"""Spell out control characters as Python does. `lines` lets tabs and line feeds stay.

    >>> print(printable("GFP\x1b[2J\n"))
    GFP\x1b[2J\n
    """
    return (_IN_TEXT if lines else _IN_A_LINE).sub(lambda found: ascii(found[0])[1:-1], text)


def listed(words: list[str]) -> str:
    """Join words as in `a, b and c`."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
