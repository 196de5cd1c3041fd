"""One suite for the Python driver and the C++ one. They run side by side against one server."""

from contextlib import closing

import pytest

from tests.support.faults import FAULTS, lost_store
from tests.support.processes import eventually
from tests.support.radios import LANGUAGES, Radio, program


@pytest.fixture
def start_radios(cleanup):
    for language in LANGUAGES:
        program(language)
    return lambda *where, **options: [
        cleanup.enter_context(Radio(language, *where, **options)) for language in LANGUAGES
    ]


def attempts(status):
    return sum(channel.attempt_count for channel in status.channels)


@pytest.mark.parametrize("fault", FAULTS)
def test_the_radio_goes_on_through_a_fault_and_no_report_is_lost(
    fault, start_radios, spawn_server, connect, cleanup
):
    stages = cleanup.enter_context(closing(fault(spawn_server())))
    radios = start_radios(next(stages))
    for radio in radios:
        radio.await_more("planned_epochs", 20)
    next(stages)
    for radio in radios:
        radio.await_more("fallback_epochs", 40)
    unconfirmed = [radio.counters() for radio in radios]
    client = connect(next(stages))
    for radio, before in zip(radios, unconfirmed, strict=True):
        radio.await_more("planned_epochs", 20)
        end, status = radio.finish(), client.get_status(radio.id)
        assert (status.epoch, status.missing_report_count) == (end.epochs + 1, 0)
        assert (status.late_report_count, end.dropped_reports, end.queued_reports) == (0, 0, 0)
        if fault is lost_store:
            assert status.epoch_count >= end.epochs - before.epochs + 40
        else:
            assert (status.epoch_count, attempts(status)) == (end.epochs, end.transmissions)


@pytest.mark.parametrize("frame", [1, 7])
def test_in_lock_step_both_repeat_the_same_run_under_one_id(start_radios, server, client, frame):
    statuses = []
    for _ in range(2):
        for radio in start_radios(server.address, period=0, frame=frame, epochs=230):
            assert radio.finish().fallback_epochs == 0
            statuses.append(client.get_status(radio.id))
    assert statuses == statuses[:1] * 4
    assert (statuses[0].epoch_count, statuses[0].users[-1].id) == (230, "0")


def test_a_refused_report_is_dropped_alone(start_radios, server, client):
    for radio in start_radios(server.address):
        radio.counters("spoil")
        eventually(lambda radio=radio: radio.counters().dropped_reports)
        radio.await_more("planned_epochs", 10)
        end, status = radio.finish(), client.get_status(radio.id)
        assert (end.dropped_reports, attempts(status)) == (1, end.transmissions)


def test_after_a_reboot_with_another_configuration_the_books_go_on(start_radios, server, client):
    totals = dict.fromkeys(LANGUAGES, 0)
    for users in (5, 3):
        for radio in start_radios(server.address, shape=(users, 2)):
            radio.await_more("planned_epochs", 5)
            totals[radio.id] += radio.finish().epochs
    for id, total in totals.items():
        status = client.get_status(id)
        assert (status.epoch_count, status.missing_report_count) == (total, 0)
        assert {"1", "2"} <= {user.id for user in status.users} <= {"0", "1", "2"}


def test_a_refused_configuration_is_named(start_radios, server):
    for radio in start_radios(server.address, shape=(5, 257)):
        assert "past the limit of 256" in radio.process.communicate(timeout=60)[1]
        assert radio.process.returncode == 1
