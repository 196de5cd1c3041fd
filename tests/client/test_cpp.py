import re
import subprocess
import time

import trustme

from aoisched.client import Tls
from tests.support.processes import ROOT, clean_environment, eventually, need
from tests.support.radios import BUILD


def test_the_cpp_example_rides_out_a_crash_and_a_reboot(tmp_path, spawn_server, connect):
    need("grpc_cpp_plugin")
    make = ["make", "-C", ROOT / "client/cpp", f"BUILD={BUILD}/make", "CXXFLAGS=-Werror"]
    subprocess.run(make, check=True)
    authority, secret = trustme.CA(), "firmware-secret-0123456789"
    authority.cert_pem.write_to_path(tmp_path / "ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls")
    (tmp_path / "token").write_text(f"{secret}\n")
    tokens = f'[[tokens]]\nname = "f"\nsecret = "{secret}"\naccess_points = ["firmware"]'
    (tmp_path / "tokens").write_text(tokens)
    server = spawn_server("--tls-cert", "tls", "--tls-key", "tls", "--tokens", "tokens")
    client = connect(server, token=secret, tls=Tls(tmp_path / "ca"))

    def boot(epochs):
        environment = clean_environment(AOISCHED_TLS_CA="ca", AOISCHED_TOKEN_FILE="token")
        command = [BUILD / "make/access_point", server.address, str(epochs), "50"]
        return subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE)

    def figures(process):
        printed = process.communicate(timeout=100)[0]
        assert process.returncode == 0
        return [int(number) for number in re.findall(rb"\d+", printed)]

    def epoch():
        return client.get_status("firmware").epoch if client.list_access_points() else 0

    first = boot(100)
    eventually(lambda: epoch() > 10)
    killed = time.monotonic()
    server.kill()
    server.start()
    last_stored = epoch()
    eventually(lambda: epoch() > last_stored or last_stored > 100)
    outage = (time.monotonic() - killed) / 0.05
    _, _, fallbacks, transmissions, _ = figures(first)
    assert 0 < fallbacks <= outage + 10
    _, resumed_at, fallbacks, more_transmissions, _ = figures(boot(40))
    assert fallbacks <= 4
    status = client.get_status("firmware")
    assert (resumed_at, status.epoch_count, status.missing_report_count) == (101, 140, 0)
    assert sum(c.attempt_count for c in status.channels) == transmissions + more_transmissions
