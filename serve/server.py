"""Starting and stopping the service."""

import logging
import re
import signal
import socket
from collections.abc import Sequence
from pathlib import Path

from spfti_torch.core.errors import InputError

from .catalogue import Catalogue
from .gate import HostRules, is_loopback
from .jobs import warm_up
from .limits import Limits
from .pool import Pool


def check_exposure(host: str, token: str | None, allow_anonymous: bool) -> None:
    """Refuse to listen beyond this machine without a token, unless that is asked for."""
    if token is not None:
        if not re.fullmatch(r"[!-~]+", token):
            raise InputError("the token must be printable ASCII without spaces, and not empty")
        if allow_anonymous:
            raise InputError("--allow-anonymous contradicts the token (--token or SPFTI_TOKEN)")
        return
    if not is_loopback(host) and not allow_anonymous:
        raise InputError(
            f"--host {host!r} is not loopback, so other machines could reach the service: "
            "set SPFTI_TOKEN or --token, or pass --allow-anonymous to go without"
        )


def listen(host: str, port: int, limits: Limits) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, OverflowError, TypeError) as error:
        raise InputError(f"cannot listen on {host} port {port}: {error}") from None
    # Connections inherit these. The second drops a client that stops reading its reply.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        milliseconds = int(limits.stall_seconds * 1000)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    return listener


def run(
    host: str,
    port: int,
    limits: Limits,
    *,
    models: Path | None = None,
    token: str | None = None,
    allow_anonymous: bool = False,
    allowed_hosts: Sequence[str] = (),
    root_path: str = "",
) -> None:
    """Serve until SIGTERM or Ctrl-C, then finish the requests under way and return."""
    check_exposure(host, token, allow_anonymous)
    rules = HostRules.of(host, token, allowed_hosts, root_path)
    catalogue = Catalogue(models)
    catalogue.check()
    with listen(host, port, limits) as listener, Pool(limits, warm_up) as pool:
        # Imported only now, so that the workers load their models meanwhile.
        import uvicorn

        from .app import create_app
        from .connections import Connection

        log = logging.getLogger("spfti.serve")
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
        log.propagate = False
        app = create_app(limits, pool, catalogue, token, rules)
        server = uvicorn.Server(
            uvicorn.Config(
                app, http=Connection, lifespan="off", ws="none", access_log=False, log_level="error"
            )
        )
        # Uvicorn raises the signal again once it has stopped; a clean stop is no failure.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.handle_exit)
        address = f"[{host}]" if ":" in host else host
        log.info("serving on http://%s:%d", address, listener.getsockname()[1])
        server.run([listener])
