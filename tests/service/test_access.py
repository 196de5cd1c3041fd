import asyncio
from dataclasses import replace

import grpc
import pytest
import trustme

from aoisched.client import (
    AccessDeniedError,
    AsyncClient,
    ResourceExhaustedError,
    Tls,
    UnavailableError,
)
from aoisched.service.calls.dispatch import SERVICE
from aoisched.service.settings import Settings, SetupError, Token
from aoisched.v1 import scheduler_pb2 as pb
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.support.networks import HALL
from tests.support.processes import aoisched, aoisched_here, eventually

ADMIN, OWN = "admin-secret-0123456789", "hall-secret-0123456789"
TOKENS = [Token("admin", ADMIN), Token("hall", OWN, frozenset({"hall"}))]


@pytest.fixture
def pem(tmp_path):
    """Files of an authority, a server and a client, and of a client from another authority."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name, issuer in (("server", authority), ("client", authority), ("stranger", trustme.CA())):
        leaf = issuer.issue_cert("127.0.0.1")
        leaf.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        leaf.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    return tmp_path


@pytest.fixture
def guarded(start_server, connect):
    server = start_server(tokens=TOKENS)
    for id in ("annex", "hall", "yard"):
        connect(server, token=ADMIN).create_access_point(replace(HALL, id=id))
    return server


@pytest.mark.parametrize("method", list(SERVICE.methods), ids=lambda m: m.name)
def test_every_rpc_needs_a_token_for_its_access_point(guarded, open_channel, method):
    call = getattr(SchedulerServiceStub(open_channel(guarded.address)), method.name)

    def code(id, header):
        request = getattr(pb, method.input_type.name)()
        if method.name == "CreateAccessPoint":
            request.access_point.id = id
        elif method.name != "ListAccessPoints":
            request.access_point_id = id
        metadata = [("authorization", header)] if header else []
        with pytest.raises(grpc.RpcError) as refused:
            list(call(iter([request]) if method.client_streaming else request, metadata=metadata))
        return refused.value.code().name

    for header in (None, "Bearer ", f"Bearer {OWN[:-1]}", f"Basic {OWN}", OWN):
        assert code("hall", header) == "UNAUTHENTICATED"
    if method.name != "ListAccessPoints":
        assert code("yard", f"Bearer {OWN}") == "PERMISSION_DENIED"
        assert code("no such place", f"Bearer {OWN}") == "PERMISSION_DENIED"


def test_each_message_of_a_stream_is_checked(guarded, open_channel, connect):
    requests = [pb.StepRequest(access_point_id=id, epoch=500) for id in ("hall", "yard")]
    stub = SchedulerServiceStub(open_channel(guarded.address))
    replies = stub.Step(iter(requests), metadata=[("authorization", f"Bearer {OWN}")])
    assert next(replies).epoch == 500
    with pytest.raises(grpc.RpcError, match="PERMISSION_DENIED"):
        next(replies)
    assert connect(guarded, token=ADMIN).get_status("yard").epoch == 1


def test_a_listing_shows_only_the_callers_own(guarded, connect):
    assert connect(guarded, token=OWN).list_access_points() == ["hall"]
    assert connect(guarded, token=ADMIN).list_access_points() == ["annex", "hall", "yard"]
    assert connect(guarded).is_serving()


def test_one_token_cannot_take_all_the_streams(guarded, connect):
    for _ in range(8):
        connect(guarded, token=OWN).step("hall")
    with pytest.raises(ResourceExhaustedError, match="token 'hall'"):
        connect(guarded, token=OWN).step("hall")
    assert connect(guarded, token=ADMIN).step("yard").epoch == 1


def test_tls_serves_those_who_trust_it_and_nobody_in_the_clear(start_server, connect, pem):
    server = start_server(tls_cert=pem / "server.pem", tls_key=pem / "server.key")
    assert connect(server, tls=Tls(pem / "ca.pem")).list_access_points() == []
    for tls in (None, Tls(pem / "stranger.pem")):
        with pytest.raises(UnavailableError):
            connect(server, tls=tls, timeout=0.3).list_access_points()


def test_mutual_tls_needs_a_certificate_from_the_authority(start_server, connect, pem):
    files = {"tls_cert": pem / "server.pem", "tls_key": pem / "server.key"}
    server = start_server(**files, tls_client_ca=pem / "ca.pem", tokens=TOKENS)
    trusted = Tls(pem / "ca.pem", pem / "client.pem", pem / "client.key")

    async def step():
        async with AsyncClient(server.address, tls=trusted, token=OWN, timeout=30) as client:
            await client.create_access_point(HALL)
            return await client.step("hall")

    assert asyncio.run(step()).epoch == 1
    with pytest.raises(AccessDeniedError):
        connect(server, tls=trusted).get_status("hall")
    for tls in (
        Tls(pem / "ca.pem"),
        Tls(pem / "ca.pem", pem / "stranger.pem", pem / "stranger.key"),
    ):
        with pytest.raises(UnavailableError):
            connect(server, tls=tls, token=OWN, timeout=0.3).get_status("hall")


TLS = {"tls_cert": "cert", "tls_key": "key"}


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"listen": "0.0.0.0:1"}, "--allow-insecure"),
        ({"listen": "[::]:1", "tokens": TOKENS}, "--allow-insecure"),
        ({"listen": "0.0.0.0:1", **TLS}, "--allow-insecure"),
        ({"metrics_listen": "0.0.0.0:1", "tokens": TOKENS, **TLS}, "--allow-public-metrics"),
    ],
)
def test_listening_beyond_loopback_takes_credentials_or_a_flag(options, flag):
    with pytest.raises(SetupError, match=flag):
        Settings(**options).check_exposure()
    Settings(**options, **{flag[2:].replace("-", "_"): True}).check_exposure()
    Settings(listen="0.0.0.0:1", tokens=TOKENS, **TLS).check_exposure()
    Settings(listen="0.0.0.0:1", tls_client_ca="ca", **TLS).check_exposure()


def test_the_commands_use_credentials_and_no_secret_is_logged(spawn_server, pem, monkeypatch):
    entry = f'[[tokens]]\nname = "demo"\nsecret = "{OWN}"\naccess_points = ["small"]\n'
    (pem / "tokens.toml").write_text(entry, encoding="utf-16")
    (pem / "own").write_text(f"{OWN}\r\n")
    (pem / "wrong").write_text(ADMIN)
    server = spawn_server(
        *("--tokens", "tokens.toml", "--tls-cert", "server.pem", "--tls-key", "server.key"),
        AOISCHED_TLS_CLIENT_CA="ca.pem",
        AOISCHED_LOG_LEVEL="debug",
    )
    line = ["--server", server.address, "--tls-ca", "ca.pem"]
    line += ["--client-cert", "client.pem", "--client-key", "client.key", "--token-file"]
    assert (
        "20 epochs" in aoisched("simulate", "small", "--epochs", 20, *line, "own", cwd=pem).stdout
    )
    monkeypatch.chdir(pem)
    assert "small" in aoisched_here("status", *line, "own").stdout
    refused = aoisched_here("status", *line, "wrong")
    assert (refused.returncode, refused.stderr) == (1, "Error: the bearer token is not known\n")
    eventually(lambda: "UNAUTHENTICATED" in server.log)
    assert "0123456789" not in server.log
