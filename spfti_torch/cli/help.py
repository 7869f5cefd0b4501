"""Grouped `--help` output, and flags generated from a dataclass's settings."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from typer import Option
from typer.core import TyperCommand

from ..core.settings import Setting

F = TypeVar("F", bound=Callable[..., None])
_MAIN = "Options"


class GroupedHelp(TyperCommand):
    """A command whose plain-text help groups flags by `rich_help_panel`, ungrouped ones first."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], _MAIN: []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_flag, panel = (
                    parameter.opts[0][0] == "-",
                    getattr(parameter, "rich_help_panel", None),
                )
                title = panel if isinstance(panel, str) else _MAIN if is_flag else "Arguments"
                groups.setdefault(title, []).append(record)
        for title, records in groups.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


def flag(name: str, setting: Setting) -> Any:
    """Return a setting's Typer annotation. Its value is None or False unless the flag is given."""
    option = Option(f"--{name.replace('_', '-')}", help=setting.text, rich_help_panel=setting.group)
    return Annotated[bool if setting.kind in (bool, bool | None) else setting.kind | None, option]


def with_flags(settings: dict[str, Setting], *names: str) -> Callable[[F], F]:
    """Add a flag for each named setting (by default all), passed in the command's `**kwargs`."""

    def decorate(command: F) -> F:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        for name in (name for name in names or settings if name not in signature.parameters):
            kind = flag(name, settings[name])
            default = False if kind.__origin__ is bool else None
            own.append(
                inspect.Parameter(
                    name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
                )
            )
        command.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        return command

    return decorate
