"""What programs rely on. A line of `public_surface.txt` that was released is never taken out."""

import doctest
import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest
import surface
from services import serving

import spfti_torch

PROMISED = set((Path(__file__).parent / "public_surface.txt").read_text().splitlines())
EXAMPLES = [
    module.name
    for module in pkgutil.walk_packages(spfti_torch.__path__, "spfti_torch.")
    if not module.ispkg
    and ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text()
]


def test_names_arguments_flags_and_routes_are_those_promised(tmp_path):
    with serving(tmp_path) as service:
        routes = surface.routes(service.http.get("/openapi.json").json())
    found = {*surface.names(), *surface.commands(), *routes}
    assert not PROMISED - found, "these would break programs"
    assert not found - PROMISED, "list these in public_surface.txt, if they are meant to be public"


@pytest.mark.parametrize("package", surface.PACKAGES)
def test_every_public_function_has_an_example(package):
    package = import_module(f"spfti_torch{package}")
    functions = filter(inspect.isfunction, (getattr(package, name) for name in package.__all__))
    assert [function.__name__ for function in functions if ">>>" not in function.__doc__] == []


@pytest.mark.parametrize("module", EXAMPLES)
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(module))
    assert (failed, attempted > 0) == (0, True)
