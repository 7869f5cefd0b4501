"""Names, the prefix, the header's size, and the shipped configuration in a real nginx."""

import io
import json
import os
import shutil
import socket
import subprocess
from contextlib import suppress
from importlib.resources import files

import httpx
import numpy as np
import pytest
from processes import PATIENCE, wait_for
from services import encoded, serving
from spfti_torch.serve.gate import HostRules
from spfti_torch.serve.header import diagnostics
from starlette.datastructures import Headers

from spfti_torch import InputError, simulate, synthetic_cube


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    flags = ("--root-path", "/spfti", "--allow-host", "lab.example")
    with serving(tmp_path_factory.mktemp("proxied"), *flags) as running:
        yield running


@pytest.fixture(scope="module")
def proxy(service, tmp_path_factory):
    if (program := shutil.which("nginx")) is None:
        assert not os.environ.get("SPFTI_REQUIRE_PROGRAMS"), "nginx is not on the PATH"
        pytest.skip("there is no nginx on the PATH")
    folder = tmp_path_factory.mktemp("nginx")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    shipped = (files("spfti_torch.serve") / "nginx.conf").read_text()
    assert "127.0.0.1:8000" in shipped
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    # The outer timeout stands for nginx's default, which a long solve outlasts.
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid pid; error_log log; events {}\n"
        f"http {{ access_log off; {''.join(f'{kind}_temp_path {kind};' for kind in kinds)}\n"
        f"proxy_read_timeout 1s; server {{ listen 127.0.0.1:{port};\n"
        f"{shipped.replace(':8000', f':{service.port}')} }} }}"
    )
    client = httpx.Client(
        base_url=f"http://127.0.0.1:{port}/spfti",
        headers={"Host": "lab.example", "Origin": "https://lab.example"},
        timeout=PATIENCE,
        trust_env=False,
    )

    def ready():
        with suppress(httpx.TransportError):
            return client.head("/readyz").status_code == 200

    with (
        subprocess.Popen([program, "-p", folder, "-e", "log", "-c", "nginx.conf"]) as nginx,
        client,
    ):
        try:
            wait_for(ready)
            yield client
        finally:
            nginx.kill()


def test_nginx_passes_a_large_scan_a_long_solve_and_many_warnings(proxy, acquisition):
    body = encoded(simulate(synthetic_cube(256, 64, dyes=2)))
    reply = proxy.post("/v1/reconstruct?method=minimum-energy", content=body)
    assert len(body) > 2**20
    assert np.load(io.BytesIO(reply.content)).shape == (256, 64, 64)
    slow = "method=bpdn&tolerance=1e-17&max_iterations=1000000000&max_seconds=2"
    assert proxy.post(f"/v1/reconstruct?{slow}", content=encoded(acquisition)).status_code == 200

    names = ",".join(f"{'é' * 60}{n}" for n in range(12))
    table = f"nm,{names}\n" + "".join(
        f"{nm},{','.join(str(int(abs(nm - 400 - 40 * n) < 20)) for n in range(12))}\n"
        for nm in range(300, 1000, 5)
    )
    reply = proxy.post(
        "/v1/reconstruct",
        files={
            "file": encoded(simulate(synthetic_cube(256, 16, seed=1, dyes=2))),
            "dyes": ("d.csv", table.encode()),
        },
    )
    assert reply.status_code == 200, reply.text
    summary = json.loads(reply.headers["Spfti-Diagnostics"])
    assert (summary["truncated"], summary["method"]) == (True, "lowrank")
    assert summary["warning_count"] == len(summary["warnings"]) > 1
    assert proxy.get("/openapi.json").json()["servers"] == [{"url": "/spfti"}]
    assert proxy.get("/page/main.js").status_code == proxy.get("/").status_code == 200


def test_a_short_header_is_whole():
    summary = {"method": "ista", "warnings": ["é"], "notes": ["a"]}
    assert json.loads(diagnostics(summary)) == summary


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:8000"}, 200),
        ({"Host": "LAB.example:443", "Origin": "https://lab.example"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
    ids=str,
)
def test_host_and_origin(service, headers, status):
    assert service.http.get("/v1/models", headers=headers).status_code == status


def test_beyond_loopback_any_name_works_as_before():
    foreign = Headers({"Host": "pc7", "Origin": "http://elsewhere"})
    assert HostRules.of("0.0.0.0", "token", (), "").refusal(foreign) is None
    assert HostRules.of("127.0.0.1", "secret", (), "").refusal(foreign) is None
    assert HostRules.of("0.0.0.0", None, (), "").refusal(Headers({"Host": "pc7"})) is None
    assert "elsewhere" in HostRules.of("0.0.0.0", None, (), "").refusal(foreign)
    with pytest.raises(InputError, match="root-path"):
        HostRules.of("localhost", None, (), "/a/../b")


def test_the_prefix_is_optional_and_the_probes_take_head(service):
    for path in ("/healthz", "/spfti/healthz", "/spfti/readyz"):
        assert (service.http.head(path).status_code, service.http.head(path).content) == (200, b"")
    assert service.http.get("/spfti").headers["Location"] == "/spfti/"
    listed = service.http.get("/openapi.json").json()["paths"]["/v1/reconstruct"]["post"]
    assert set(map(int, listed["responses"])) == {200, 400, 401, 403, 405, 408, 413, 500, 503}
