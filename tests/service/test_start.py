"""A start with no compiled kernels at hand."""

from tests.support.processes import eventually, is_listening


def test_a_server_says_that_it_compiles_takes_no_call_and_ends_on_a_signal(spawn_server, tmp_path):
    # No cache is for this processor, so none counts.
    cold = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "NUMBA_CPU_NAME": "generic"}
    server = spawn_server(wait=False, **cold)
    eventually(lambda: "compiling the kernels" in server.log, seconds=240)
    assert not is_listening(int(server.address.rpartition(":")[2]))
    server.process.terminate()
    assert server.process.wait(240) == 0
    assert len(server.log.splitlines()) == 1
    assert not list(tmp_path.glob("aoisched.db*"))
