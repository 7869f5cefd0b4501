"""The methods to compare: built-in ones with their options, or a user's function."""

import hashlib
import inspect
import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..calibration.driver import calibrate
from ..core.arrays import Array
from ..core.errors import InputError, check_choice
from ..formats.own.checkpoints import CUSTOM, describe, shipped
from ..instrument.acquisition import Acquisition
from ..methods.options import CALIBRATIONS, PLAIN
from ..methods.table import METHODS, Solver, prepare
from ..reconstruction import Reconstruction
from .monte_carlo import monte_carlo_epsilon

Function = Callable[[Acquisition], Array | Reconstruction]
Methods = Iterable[str | Function] | Mapping[str, str | Function]

MONTE_CARLO = "monte-carlo"
# The key that marks a user's function among the settings.
FUNCTION = "function_sha256"


def _flag(text: str) -> bool:
    return {"true": True, "false": False}[text.lower()]


def _dye(text: str) -> str:
    return str(Path(text).resolve()) if Path(text).is_file() else text


def _reader(kind: Any) -> Callable[[str], Any]:
    """The parser of a plain option of this type, such as `float | None`."""
    return _flag if kind is bool else (*get_args(kind), kind)[0]


# A parser for each option. Paths become absolute because a worker runs in another folder.
_READERS: dict[str, Callable[[str], Any]] = {
    **{name: _reader(setting.kind) for name, setting in PLAIN.items()},
    "epsilon": lambda text: text if text == MONTE_CARLO else float(text),
    "checkpoint": lambda text: Path(text).expanduser().resolve(),
    "dyes": lambda text: [_dye(entry) for entry in text.split("+")],
}


@dataclass(frozen=True)
class Builtin:
    """An entry of `METHODS`, with the options of `reconstruct`."""

    method: str
    options: dict[str, Any] = field(default_factory=dict)

    def solver(self, density: str) -> Solver:
        if self.options.get("epsilon") != MONTE_CARLO:
            return prepare(self.method, **self.options)
        return partial(self._solve_as_the_paper, density)

    def uncalibrated(self) -> "Builtin":
        return replace(self, options={"calibrate": "off"} | self.options)

    def _solve_as_the_paper(self, density: str, acquisition: Acquisition) -> Reconstruction:
        weighted = self.options.get("weighting") == "density"
        epsilon = monte_carlo_epsilon(acquisition, density if weighted else None)
        return prepare(self.method, **self.options | {"epsilon": epsilon})(acquisition)

    def fingerprint(self) -> dict[str, Any]:
        """The method and its options, with files as SHA-256 digests to detect a changed file."""
        options = dict(self.options)
        if "checkpoint" in METHODS[self.method].options:
            path = options.pop("checkpoint", None) or shipped(self.method, ".safetensors")
            options["weights_sha256"] = describe(path).weights_sha256
        if "dyes" in options:
            options["dyes"] = [
                hashlib.sha256(Path(dye).read_bytes()).hexdigest() if Path(dye).is_file() else dye
                for dye in options["dyes"]
            ]
        return {"method": self.method, **options}


@dataclass(frozen=True)
class Custom:
    """A user's function from an acquisition to a cube."""

    function: Function
    calibrates: bool = True

    def solver(self, density: str) -> Solver:
        return self._solve

    def uncalibrated(self) -> "Custom":
        return replace(self, calibrates=False)

    def _solve(self, acquisition: Acquisition) -> Reconstruction:
        # torch writes through read-only arrays, and the next method needs the readings unchanged.
        own = replace(acquisition)
        start = time.perf_counter()
        result = self.function(calibrate(own).acquisition if self.calibrates else own)
        seconds = time.perf_counter() - start
        if isinstance(result, Reconstruction):
            return replace(result, seconds=seconds)
        return Reconstruction(cube=np.asarray(result), seconds=seconds)

    def fingerprint(self) -> dict[str, Any]:
        """A marker that stops its cases from being resumed: a function cannot be hashed fully."""
        return {FUNCTION: None}


Contender = Builtin | Custom


def parse_method(text: str) -> Builtin:
    """Parse `METHOD` or `METHOD:OPTION=VALUE,OPTION=VALUE`, and check that it can run."""
    method, _, rest = text.partition(":")
    check_choice("method", method, METHODS)
    options: dict[str, Any] = {}
    for pair in rest.split(",") if rest else ():
        key, _, value = (part.strip() for part in pair.partition("="))
        name = key.replace("-", "_")
        check_choice(f"an option of method {method}", name, _READERS)
        if name in options:
            raise InputError(f"method {text:.80}: {name} is given twice")
        try:
            options[name] = _READERS[name](value)
        except (ValueError, KeyError):
            raise InputError(f"method {text:.80}: {name} cannot be {value!r:.40}") from None
    drawn = options.get("epsilon") == MONTE_CARLO
    if drawn and "sigma" in options:
        raise InputError(f"method {text:.80}: epsilon={MONTE_CARLO} uses the simulation's sigma")
    prepare(method, **options | ({"epsilon": 0.0} if drawn else {}))
    return Builtin(method, options)


def name_contenders(
    methods: Methods,
    checkpoints: Iterable[str | os.PathLike[str]] = (),
    calibration: str = "auto",
    network: str | None = None,
) -> dict[str, Contender]:
    """Return the methods to compare, keyed by display name.

    The name is the mapping's key, the method's text, the function's name or the checkpoint's path.
    `calibration` applies to methods with no `calibrate` option of their own. `network` names the
    class for checkpoints that hold a user's own module.
    """
    check_choice("calibrate", calibration, CALIBRATIONS)
    entries: list[tuple[str, Any]]
    if isinstance(methods, Mapping):
        entries = [(str(name), entry) for name, entry in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str) or callable(methods) else methods
        entries = [(_name_of(entry), entry) for entry in listed]
    entries += [(os.fspath(path), _from_checkpoint(Path(path), network)) for path in checkpoints]
    contenders: dict[str, Contender] = {}
    for name, entry in entries:
        if name in contenders:
            raise InputError(f"methods: two are named {name:.80}")
        if isinstance(entry, str):
            contenders[name] = parse_method(entry)
        elif isinstance(entry, Builtin):
            contenders[name] = entry
        elif callable(entry):
            contenders[name] = Custom(_as_function(entry))
        else:
            raise InputError(f"methods: {name:.80} is neither a method's name nor a function")
    if calibration == "off":
        return {name: entry.uncalibrated() for name, entry in contenders.items()}
    return contenders


def _name_of(entry: object) -> str:
    if isinstance(entry, partial):
        return _name_of(entry.func)
    return entry if isinstance(entry, str) else getattr(entry, "__name__", type(entry).__name__)


def _as_function(entry: Any) -> Any:
    """Wrap a network, whose `forward` takes `(sensing, readings, sigma)`. Leave others as is."""
    forward = getattr(entry, "forward", None)
    arguments = inspect.signature(forward).parameters.values() if callable(forward) else ()
    if sum(argument.kind is argument.POSITIONAL_OR_KEYWORD for argument in arguments) < 3:
        return entry
    from ..networks.loading import run

    return partial(run, entry)


def _from_checkpoint(path: Path, network: str | None) -> Any:
    if (method := describe(path).method) == CUSTOM:
        if network is None:
            raise InputError(f"{path} holds your own module; name it with --network FILE.py:Class")
        from ..networks import load

        return load(path, network)
    contender = Builtin(method, {"checkpoint": path.resolve()})
    prepare(method, **contender.options)
    return contender
