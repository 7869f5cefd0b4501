"""Ranking a result's warnings, so that the gravest comes first and its symptoms are left out.

A warning is a plain string, which has the middle rank. The classes here give it another.
"""

from collections.abc import Iterable


class Grave(str):
    """A warning that the cube as a whole is probably wrong."""


class Symptom(str):
    """A warning about the model or a dye, which any grave fault would also cause."""


class Minor(str):
    """A warning about something that seldom changes the cube much."""


def ranked(messages: Iterable[str]) -> tuple[str, ...]:
    """Return each warning once, as plain text, with the gravest first."""
    kinds, unique = [Grave, str, Symptom, Minor], [*dict.fromkeys(messages)]
    if any(isinstance(message, Grave) for message in unique):
        kinds.remove(Symptom)
    return tuple(str(message) for kind in kinds for message in unique if type(message) is kind)
