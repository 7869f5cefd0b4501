"""`spfti serve`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

from typer import Option


def command(
    host: Annotated[str, Option(help="Any address but loopback needs a token.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
    models: Annotated[
        Path | None, Option(metavar="DIR", help="Also serve the .onnx exports in this folder.")
    ] = None,
    token: Annotated[
        str | None, Option(envvar="SPFTI_TOKEN", help="The bearer token that clients must send.")
    ] = None,
    allow_anonymous: Annotated[
        bool, Option("--allow-anonymous", help="Listen beyond loopback without a token.")
    ] = False,
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A name by which a proxy offers the service. Repeatable."),
    ] = None,
    root_path: Annotated[str, Option(help="The proxy's path prefix, such as /spfti.")] = "",
    workers: Annotated[
        int | None, Option(min=1, help="Requests worked on at once (default 1).")
    ] = None,
    queue: Annotated[int | None, Option(min=0, help="Requests that may wait (default 16).")] = None,
    max_body_mib: Annotated[
        int | None, Option(min=1, help="Limit on a request's body (default 256).")
    ] = None,
    max_unpacked_mib: Annotated[
        int | None, Option(min=1, help="Limit on an acquisition, unpacked (default 512).")
    ] = None,
    max_voxels: Annotated[
        int | None, Option(min=1, help="Limit on a cube (default 1024 x 256 x 256).")
    ] = None,
    max_seconds: Annotated[
        float | None, Option(help="Limit on a BPDN solve (default 120).")
    ] = None,
) -> None:
    """Reconstruct over HTTP, with a page to look at the results."""
    given = {
        "workers": workers,
        "queue": queue,
        "max_body_bytes": max_body_mib and max_body_mib * 2**20,
        "max_unpacked_bytes": max_unpacked_mib and max_unpacked_mib * 2**20,
        "max_voxels": max_voxels,
        "max_seconds": max_seconds,
    }
    limits = import_module("spfti_torch.serve.limits").Limits(
        **{name: value for name, value in given.items() if value is not None}
    )
    import_module("spfti_torch.serve.server").run(
        host,
        port,
        limits,
        models=models,
        token=token,
        allow_anonymous=allow_anonymous,
        allowed_hosts=allow_host or (),
        root_path=root_path,
    )
