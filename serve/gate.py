"""Checks of the `Host` and `Origin` headers, and handling of a reverse proxy's path prefix.

Another site's page can point its own name at 127.0.0.1 (DNS rebinding), or post there from the
browser (CSRF). A service that relies on being local must therefore check both headers.
"""

import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from spfti_torch.core.errors import InputError


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _name(authority: str) -> str:
    """Return the host name without its port and brackets, or "" if it is malformed."""
    found = re.fullmatch(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d{0,5})?", authority.lower())
    return (found[1] or found[2]) if found else ""


@dataclass(frozen=True)
class HostRules:
    """Host and origin rules. `allowed` are a proxy's names; `checks` the headers to verify."""

    allowed: frozenset[str] = frozenset()
    checks: tuple[str, ...] = ("host", "origin")
    prefix: str = ""

    @classmethod
    def of(cls, host: str, token: str | None, allowed: Iterable[str], prefix: str) -> Self:
        names = {name: _name(name.rpartition("://")[2].rstrip("/")) for name in allowed}
        for given in (given for given, name in names.items() if not name):
            raise InputError(f"--allow-host must be a name such as lab.example, not {given!r:.60}")
        prefix = f"/{prefix.strip('/')}".rstrip("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII):
            raise InputError(f"--root-path must be a path such as /spfti, not {prefix!r:.60}")
        # Unless names are listed, a token needs no checks, and off loopback any Host is accepted.
        checks: tuple[str, ...] = ("host", "origin") if is_loopback(host) else ("origin",)
        checks = ("host", "origin") if names else () if token else checks
        return cls(frozenset(names.values()), checks, prefix)

    def refusal(self, headers: Headers) -> str | None:
        """Return why the request's `Host` or `Origin` is rejected, or None if both pass."""
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        if "host" in self.checks and not (is_loopback(_name(host)) or _name(host) in self.allowed):
            return f"this service does not go by the name {host:.80}; see --allow-host"
        if "origin" in self.checks and origin is not None:
            try:
                theirs = urlsplit(origin).netloc.lower()
            except ValueError:
                theirs = ""
            if not theirs or (theirs != host.lower() and _name(theirs) not in self.allowed):
                return f"pages of {origin:.80} may not use this service; see --allow-host"
        return None


class Prefix:
    """Middleware that serves each route with and without the prefix, as some proxies strip it."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] == self._prefix:  # The page's addresses are relative to its folder.
            await RedirectResponse(f"{self._prefix}/")(scope, receive, send)
            return
        if scope["path"].startswith(f"{self._prefix}/"):
            scope = {**scope, "path": scope["path"].removeprefix(self._prefix)}
        await self._app(scope, receive, send)
