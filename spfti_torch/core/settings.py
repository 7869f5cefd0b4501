"""Options that are declared once, for Python, the command line and the service.

An option is a dataclass field made by `setting`. Each front end reads its type and help there.
"""

from collections.abc import Collection
from dataclasses import field, fields
from typing import Any, NamedTuple


class Setting(NamedTuple):
    """The help text, choices and default of one option.

    Attributes:
        group: Its heading in the command line's help.
        title: The label of its control on the page, if it has one.
        kind: The field's type.
    """

    help: str
    group: str
    title: str | None = None
    choices: Collection[str] = ()
    default: Any = None
    kind: Any = None

    @property
    def text(self) -> str:
        """The help, with the choices and the default."""
        choices = f" One of {', '.join(self.choices)}." * bool(self.choices)
        return self.help + choices + f" Default: {self.default}." * bool(self.default)


def setting(
    text: str,
    group: str,
    title: str | None = None,
    *,
    choices: Collection[str] = (),
    default: Any = None,
) -> Any:
    """A dataclass field that is also an option of the front ends."""
    return field(
        default=default, metadata={"setting": Setting(text, group, title, choices, default)}
    )


def settings_of(*classes: Any) -> dict[str, Setting]:
    """The options of these dataclasses, by name. If two declare one name, the first wins."""
    found: dict[str, Setting] = {}
    for own in (own for kind in classes for own in fields(kind) if "setting" in own.metadata):
        found.setdefault(own.name, own.metadata["setting"]._replace(kind=own.type))
    return found
