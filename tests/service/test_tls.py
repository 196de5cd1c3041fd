"""Mistakes with certificates, and changing them and the tokens in a running server."""

import re
import signal
import subprocess
from datetime import UTC, datetime, timedelta

import psycopg
import pytest
import trustme

from aoisched.client import AccessDeniedError, Client, InvalidArgumentError, Tls, UnavailableError
from aoisched.service.settings import SetupError
from tests.support.networks import HALL
from tests.support.processes import ROOT, aoisched_here, eventually, need


def issue(authority, path, name="127.0.0.1", **options):
    authority.issue_cert(name, **options).private_key_and_cert_chain_pem.write_to_path(path)
    return path


@pytest.fixture
def authority(tmp_path):
    (made := trustme.CA()).cert_pem.write_to_path(tmp_path / "ca")
    return made


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-newkey ed25519 -nodes", "key is a key of the kind Ed25519"),
        ("-newkey ec -pkeyopt ec_paramgen_curve:P-521 -nodes", "of the kind secp521r1"),
        ("-newkey ec -pkeyopt ec_paramgen_curve:P-384 -nodes", None),
        ("-newkey ec -pkeyopt group:P-256 -pkeyopt encoding:explicit -nodes", "explicit param"),
        ("-newkey rsa:1024 -nodes", None),
        ("-newkey rsa:1024 -nodes -sigopt rsa_padding_mode:pss", None),
        ("-newkey rsa-pss -pkeyopt bits:1024 -nodes", "key is a key of the kind RSA-PSS"),
        ("-newkey rsa:512 -nodes", "key has 512 bits"),
        ("-newkey rsa:1024 -pkeyopt rsa_keygen_pubexp:1099511627791 -nodes", "public exponent"),
        ("-newkey rsa:1024 -passout pass:hush", "key is encrypted"),
        ("-newkey rsa:1024 -nodes -addext extendedKeyUsage=codeSigning", "cert is not for a"),
    ],
)
def test_a_certificate_shakes_hands_or_is_refused_at_either_end(
    start_server, connect, tmp_path, options, cause
):
    cert, key = tmp_path / "cert", tmp_path / "key"
    request = "req -x509 -subj /CN=s -addext subjectAltName=IP:127.0.0.1 -out cert -keyout key"
    subprocess.check_output([need("openssl"), *f"{request} {options}".split()], cwd=tmp_path)
    if cause is None:
        server = start_server(tls_cert=cert, tls_key=key, tls_client_ca=cert)
        assert connect(server, tls=Tls(cert, cert, key)).is_serving()
        return
    with pytest.raises(SetupError, match=cause):
        start_server(tls_cert=cert, tls_key=key)
    with pytest.raises(InvalidArgumentError, match=cause):
        Client(tls=Tls(cert, cert, key))


def test_the_file_that_is_at_fault_is_named(start_server, authority, tmp_path):
    good = issue(authority, tmp_path / "good")
    dates = {"not_before": datetime(2001, 1, 1), "not_after": datetime(2002, 1, 1)}
    old = issue(authority, tmp_path / "old", **dates)
    (tmp_path / "cut").write_bytes(b"-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----")
    for files, cause in [
        ({"tls_cert": old, "tls_key": old}, "old is valid only from 2001-01-01"),
        ({"tls_key": old}, "old is not the key of the first certificate in .*good"),
        ({"tls_key": tmp_path / "ca"}, "ca holds no private key"),
        ({"tls_client_ca": tmp_path / "cut"}, "cut holds a damaged certificate"),
    ]:
        with pytest.raises(SetupError, match=cause):
            start_server(**{"tls_cert": good, "tls_key": good} | files)


def test_a_failed_handshake_is_explained(start_server, server, connect, authority, tmp_path):
    ca, own = tmp_path / "ca", issue(authority, tmp_path / "own")
    elsewhere = issue(authority, tmp_path / "elsewhere", "other.test")
    stranger = issue(trustme.CA(), tmp_path / "stranger")
    mutual = start_server(tls_cert=own, tls_key=own, tls_client_ca=ca)
    for target, tls, cause in [
        (server, Tls(ca), "does not use TLS"),
        (mutual, None, "if it uses TLS"),
        (mutual, Tls(stranger), "not vouched for by .*stranger"),
        (mutual, Tls(ca), "demand a client certificate"),
        (mutual, Tls(ca, stranger, stranger), "may not vouch for .*stranger"),
        (
            start_server(tls_cert=elsewhere, tls_key=elsewhere),
            Tls(ca),
            "does not list this address",
        ),
    ]:
        client = connect(target, tls=tls, timeout=0.2)

        def is_explained(client=client, cause=cause):
            with pytest.raises(UnavailableError) as failed:
                client.list_access_points()
            return re.search(cause, str(failed.value))

        eventually(is_explained, 20, cause)


def test_tokens_and_certificates_follow_their_files(spawn_server, connect, authority, tmp_path):
    def write_token(secret):
        (tmp_path / "tokens").write_text(f'[[tokens]]\nname="a"\nsecret="{secret}"\nadmin=true')

    write_token(first := "1" * 20)
    issue(authority, tmp_path / "tls")
    server = spawn_server("--tls-cert", "tls", "--tls-key", "tls", "--tokens", "tokens")
    old = connect(server, token=first, tls=Tls(tmp_path / "ca"))
    old.create_access_point(HALL)
    old.step("hall")
    write_token("short")
    (tmp_path / "tls").write_text("half written")
    eventually(lambda: "keeping the old tokens" in server.log and "old certificates" in server.log)
    assert connect(server, token=first, tls=Tls(tmp_path / "ca")).schedule("hall") == old.step(
        "hall"
    )

    write_token(second := "2" * 20)
    (successor := trustme.CA()).cert_pem.write_to_path(tmp_path / "next")
    issue(successor, tmp_path / "tls")
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: "reloaded the certificates" in server.log)
    assert connect(server, token=second, tls=Tls(tmp_path / "next")).step("hall").epoch == 1
    with pytest.raises(AccessDeniedError):
        old.step("hall")  # On its open stream.


def test_a_renewal_that_is_not_yet_valid_is_taken_up_once_it_is(
    start_server, connect, authority, tmp_path, caplog, monkeypatch
):
    class Clock(datetime):
        behind = timedelta(hours=2)

        @classmethod
        def now(cls, zone):
            return datetime.now(zone) - cls.behind

    monkeypatch.setattr("aoisched.pem.datetime", Clock)
    monkeypatch.setattr("aoisched.service.server._UPKEEP_SECONDS", 0.02)
    own = issue(authority, tmp_path / "own")
    server = start_server(tls_cert=own, tls_key=own)
    (successor := trustme.CA()).cert_pem.write_to_path(tmp_path / "next")
    start = datetime.now(UTC) - timedelta(hours=1)
    issue(successor, tmp_path / "new", not_before=start).replace(own)
    eventually(lambda: "own is valid only from" in caplog.text)
    assert connect(server, tls=Tls(tmp_path / "ca")).is_serving()
    Clock.behind = timedelta()
    assert connect(server, tls=Tls(tmp_path / "next")).list_access_points() == []
    assert caplog.text.count("keeping the old certificates") == 1


def test_the_recipe_in_the_docs_ends_with_a_working_client(tmp_path, spawn_server, monkeypatch):
    need("openssl")
    page = (ROOT / "docs/security.md").read_text()
    making, serving, using = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)[:3]
    subprocess.run(["sh", "-ec", making], cwd=tmp_path, check=True)
    server = spawn_server(*serving.split()[2:])
    monkeypatch.chdir(tmp_path)
    done = aoisched_here(*using.split()[1:], "--server", server.address)
    assert done.stdout == "there are no access points\n"


def test_a_replica_that_has_hung_up_listens_again_with_its_latest_certificate(
    start_server, connect, authority, database, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr("aoisched.service.server._FIRST_HANG_UP_SECONDS", 0.1)
    monkeypatch.setattr("aoisched.service.server._UPKEEP_SECONDS", 0.02)
    caplog.set_level("INFO", "aoisched")
    own = issue(authority, tmp_path / "own")
    server = start_server(store=database, tls_cert=own, tls_key=own)
    (successor := trustme.CA()).cert_pem.write_to_path(tmp_path / "next")
    issue(successor, tmp_path / "new").replace(own)
    eventually(lambda: "reloaded the certificates" in caplog.text)
    client = connect(server, tls=Tls(tmp_path / "next"))
    assert client.is_serving()
    with psycopg.connect(database, autocommit=True) as connection:
        connection.execute("UPDATE aoisched_format SET version = version + 1")
        eventually(lambda: caplog.text.count("hanging up") >= 2, 20)
        connection.execute("UPDATE aoisched_format SET version = version - 1")
    assert connect(server, tls=Tls(tmp_path / "next")).list_access_points() == []
