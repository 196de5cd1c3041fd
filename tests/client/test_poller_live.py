"""The poller on the real clock and over real UDP. These tests wait for events, and time nothing."""

import asyncio
import time
from contextlib import asynccontextmanager

import pytest

from aoisched.client import AsyncClient, Condition, Poller, UnavailableError
from tests.support.devices import Device, Field, UdpGateway, gateway_of
from tests.support.proxy import DOWN

DEVICES = [Device(f"good-{n}", latency=0.002) for n in range(4)] + [Device("slow", latency=0.1)]


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


@asynccontextmanager
async def polling(address, devices=DEVICES, timeout=30):
    with Field(devices) as field:
        async with AsyncClient(address) as client, UdpGateway(field.addresses) as gateway:
            poller = Poller(client, gateway_of(devices, 0.01), gateway.read, timeout)
            running = asyncio.create_task(poller.run())
            yield poller, gateway
            running.cancel()
            with pytest.raises(asyncio.CancelledError):
                await running
    assert (gateway.most_open, gateway.open.total()) == (1, 0)
    assert len(asyncio.all_tasks()) == 1


async def each_answers_again(gateway):
    before = gateway.answers.copy()
    await until(lambda: all(gateway.answers[each.id] >= before[each.id] + 3 for each in DEVICES))


def deliveries(client):
    return sum(user.delivery_count for user in client.get_status("gateway").users)


@pytest.mark.parametrize("is_down_at_first", [False, True])
def test_it_polls_through_an_outage_of_the_server_and_then_tells_it_all(
    proxy, client, is_down_at_first
):
    async def main():
        proxy.rule = lambda seen: DOWN if is_down_at_first else None
        async with polling(proxy.address) as (poller, gateway):
            await each_answers_again(gateway)
            proxy.rule = lambda seen: DOWN
            await until(lambda: poller.fallback_epochs > 10)
            await each_answers_again(gateway)
            assert isinstance(poller.error, UnavailableError)
            answered, proxy.rule = gateway.answers.total(), lambda seen: None
            await until(lambda: poller.error is None)
            await until(lambda: deliveries(client) >= answered)

    asyncio.run(main())


def test_it_registers_again_with_a_server_that_has_lost_everything(spawn_server, connect):
    server = spawn_server("--store", "memory")

    async def main():
        async with polling(server.address) as (poller, gateway):
            await each_answers_again(gateway)
            server.kill()
            await until(lambda: poller.error)
            await each_answers_again(gateway)
            await asyncio.to_thread(server.start)
            await until(lambda: poller.error is None)
            await each_answers_again(gateway)
            assert deliveries(connect(server)) > 0

    asyncio.run(main())


def test_a_run_ends_without_raising_though_the_server_never_answered(proxy, caplog):
    proxy.rule, asked = lambda seen: DOWN, []

    async def read(user_id, channel_id):
        asked.append(user_id)

    async def main():
        async with AsyncClient(proxy.address) as client:
            await Poller(client, gateway_of(DEVICES, 0.05), read).run(0.5)

    asyncio.run(main())
    assert asked
    assert asked == [device.id for device in DEVICES * 2][: len(asked)]
    assert "not delivered" in caplog.text


def test_an_answer_that_came_during_a_stall_counts_though_its_timeout_has_passed(server):
    async def main():
        with Field(devices := [Device("mote", latency=0.01)]) as field:
            async with AsyncClient(server.address) as line, UdpGateway(field.addresses) as gateway:

                def read(user_id, channel_id):
                    asyncio.get_running_loop().call_soon(time.sleep, 1)
                    return gateway.read(user_id, channel_id)

                await Poller(line, gateway_of(devices, 10), read, timeout=0.2).run(0.1)
                assert gateway.answers["mote"] == 1

    asyncio.run(main())


def test_only_the_device_that_is_dead_is_called_dead(server, client):
    def not_answering():
        users = client.get_status("gateway").users
        return {user.id for user in users if user.condition == Condition.NOT_ANSWERING}

    async def main():
        async with polling(server.address, [*DEVICES, Device("dead", loss=1)], 0.5) as (_, gateway):
            await each_answers_again(gateway)
            await until(lambda: not_answering() == {"dead"})

    asyncio.run(main())
