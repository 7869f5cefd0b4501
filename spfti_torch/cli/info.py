"""`spfti info`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    file: Annotated[Path, Argument(help="An acquisition, plan, table, cube, dye or checkpoint.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Describe a file."""
    from ..tasks.descriptions import describe_file

    facts = {key: value for key, value in describe_file(file).items() if value not in (None, [])}
    if as_json:
        print(json.dumps(facts))
        return
    for key, value in facts.items():
        plain = isinstance(value, str) and value.isprintable()
        print(f"{key}: {value if plain else json.dumps(value)}")
