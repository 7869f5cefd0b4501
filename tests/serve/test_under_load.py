import json
import signal
import socket
from http.client import HTTPResponse

import pytest
from processes import PATIENCE, wait_for
from services import ENDLESS, encoded, serving
from spfti_torch.serve.server import check_exposure

from spfti_torch import InputError


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("load"), "--queue", 1) as running:
        yield running


@pytest.fixture(scope="module")
def body(acquisition):
    return encoded(acquisition)


def answer(connection):
    reply = HTTPResponse(connection)
    reply.begin()
    return reply


def taken(service, count):
    wait_for(lambda: service.metric("spfti_places_taken") == count)


def test_a_full_queue_says_retry_and_a_hang_up_frees_its_place(service, body):
    with service.open_request(ENDLESS, body), service.open_request(ENDLESS, body):
        taken(service, 2)
        busy = service.http.post("/v1/reconstruct", content=bytes(8 * 2**20))
        assert (busy.status_code, busy.headers["retry-after"]) == (503, "1")
        assert service.http.get("/healthz").status_code == 200
    taken(service, 0)
    assert service.http.post("/v1/reconstruct", content=body).status_code == 200


def test_a_body_that_ends_early_is_told_so(service, body):
    with service.open_request("", body[:999], len(body)) as connection:
        connection.shutdown(socket.SHUT_WR)
        assert answer(connection).status == 400
    taken(service, 0)


def test_a_worker_that_dies_is_replaced(service, body):
    before = service.metric("spfti_worker_restarts")
    service.workers()[0].kill()
    wait_for(lambda: service.metric("spfti_worker_restarts") > before)
    assert service.http.post("/v1/reconstruct", content=body).status_code == 200


def test_torch_loads_for_bpdn_alone_and_sigterm_finishes_a_solve_at_its_limit(tmp_path, body):
    def loaded():
        processes = [service.workers()[0].parent(), *service.workers()]
        return [any("libtorch" in part.path for part in p.memory_maps()) for p in processes]

    with serving(tmp_path, "--max-seconds", 1) as service:
        for method in ("lowrank", "ista", "minimum-energy"):
            service.http.post(f"/v1/reconstruct?method={method}", content=body).raise_for_status()
        assert loaded() == [False, False]
        (worker,) = service.workers()
        with service.open_request(ENDLESS, body) as connection:
            wait_for(lambda: loaded() == [False, True])
            service.process.send_signal(signal.SIGTERM)
            reply = answer(connection)
            assert len(reply.read()) > 64 * 16 * 16 * 8
        assert json.loads(reply.getheader("spfti-diagnostics"))["converged"] is False
        assert service.process.wait(PATIENCE) == 0
        assert not worker.is_running()


def test_a_token_guards_all_but_the_probes_and_the_page(tmp_path, body):
    with serving(tmp_path, "--token", "s3cret") as service:
        paths = ("/healthz", "/", "/metrics", "/v1/models", "/page/setup")
        assert [service.http.get(path).status_code for path in paths] == [200, 200, 401, 401, 401]
        for token, status in (("guess", 401), ("s3cret", 200)):
            headers = {"Authorization": f"Bearer {token}"}
            assert (
                service.http.post("/v1/reconstruct", content=body, headers=headers).status_code
                == status
            )
        assert "s3cret" not in json.dumps(service.log())


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "lab.example"])
def test_any_address_but_loopback_needs_a_token_or_the_flag(host):
    with pytest.raises(InputError, match="--allow-anonymous"):
        check_exposure(host, None, False)
    check_exposure(host, "s3cret", False)
    check_exposure(host, None, True)
