"""An instrument's defects. A file in this folder is all that a new one needs: see `Defect`."""

import pkgutil
from collections.abc import Iterator
from functools import cache
from importlib import import_module

from .base import Defect as Defect


@cache
def kinds() -> tuple[type[Defect], ...]:
    """Every kind of defect that has a `name`, in the order of their `place`."""

    def below(kind: type[Defect]) -> Iterator[type[Defect]]:
        for child in kind.__subclasses__():
            yield from (child, *below(child))

    for module in pkgutil.iter_modules(__path__):
        import_module(f".{module.name}", __name__)
    named = (kind for kind in below(Defect) if hasattr(kind, "name"))
    return tuple(sorted(named, key=lambda kind: kind.place))
