"""Digests of a comparison's inputs, which tell a resumed run from a different one."""

import dis
import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np

from ..arrays import Array

_PLAIN = (str, bytes, int, float, complex, np.generic, PurePath, type(None))
_FILLERS = ("append", "extend", "insert", "pop", "update", "setdefault")


def array_digest(array: Array) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def function_digest(function: Callable[..., Any]) -> str:
    """A digest of a callable's code, and of the numbers, text, arrays and weights it refers to.

    It is the same in every process, and follows calls within the function's own module only.
    """
    return hashlib.sha256("\0".join(_Walk().callable(function)).encode()).hexdigest()


class _Walk:
    """The parts of a digest. It visits each function and container once, so cycles end."""

    def __init__(self) -> None:
        self._seen: dict[int, object] = {}
        # Once the code is seen to fill a list or a dictionary, these may be a log or a cache.
        self._fills = False

    def callable(self, function: Any) -> Iterator[str]:
        function = inspect.unwrap(function)
        if isinstance(function, partial):
            yield from self.callable(function.func)
            yield from self._value((function.args, *sorted(function.keywords.items())))
        elif inspect.ismethod(function):
            yield from self.callable(function.__func__)
            yield from self._object(function.__self__)
        elif inspect.isfunction(function):
            yield from self._function(function)
        else:
            for entry in (type(function).__call__, getattr(type(function), "forward", None)):
                if inspect.isfunction(entry):
                    yield from self._function(entry)
            yield from self._object(function)

    def _is_new(self, value: object) -> bool:
        known = id(value) in self._seen
        self._seen[id(value)] = value
        return not known

    def _function(self, function: Any) -> Iterator[str]:
        if not self._is_new(function):
            return
        steps = list(_instructions(function.__code__))
        for step in steps:
            self._fills |= step.opname == "STORE_SUBSCR" or step.argval in _FILLERS
            yield step.opname
            yield from self._value(step.argval)
        # What the function assigns to, such as a count of its calls, is state and not a setting.
        read, assigned = (
            {step.argval for step in steps if step.opname in (f"{verb}_GLOBAL", f"{verb}_DEREF")}
            for verb in ("LOAD", "STORE")
        )
        scope = function.__globals__ | dict(inspect.getclosurevars(function).nonlocals)
        values = [scope.get(name) for name in sorted(read - assigned)]
        for value in values:
            if inspect.isfunction(value) and value.__module__ == function.__module__:
                yield from self._function(value)
        keywords = (function.__kwdefaults__ or {}).items()
        yield from self._value((*values, function.__defaults__, *keywords))

    def _object(self, instance: Any) -> Iterator[str]:
        yield getattr(instance, "__name__", type(instance).__qualname__)
        yield from self._value((instance, *sorted(getattr(instance, "__dict__", {}).items())))

    def _value(self, value: Any) -> Iterator[str]:
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, tuple):
            for item in value:
                yield from self._value(item)
        elif isinstance(value, list | dict):
            if not self._fills and self._is_new(value):
                yield from self._value(tuple(value.items() if isinstance(value, dict) else value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield array_digest(value)
        elif hasattr(type(value), "state_dict"):
            yield from self._value(tuple(value.state_dict().values()))
        elif hasattr(type(value), "detach") and hasattr(value, "cdouble"):
            yield array_digest(value.detach().cpu().cdouble().numpy())


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
