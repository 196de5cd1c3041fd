"""The history, the age histogram and the summaries, over real gRPC."""

import asyncio
import random
from bisect import bisect_left
from collections import Counter
from dataclasses import replace

import pytest

from aoisched.client import (
    AccessDeniedError,
    AccessPoint,
    AlreadyExistsError,
    AsyncClient,
    Channel,
    Measurement,
    NotFoundError,
    Outcome,
    Report,
    Summary,
    User,
    _monitoring,
)
from aoisched.core.messages import Report as CoreReport
from aoisched.service.fleet.history import Histories
from aoisched.service.settings import Token
from tests.support.networks import CELL, HALL, core_access_point, tell


def fate(outcome):
    return *outcome, outcome.sample_age_epochs, outcome.empty, outcome.unheard


def history(client, id="hall"):
    return {
        each.epoch: (
            list(each.assignments),
            None if each.outcomes is None else sorted(map(fate, each.outcomes)),
        )
        for each in client.get_activity(id).history
    }


def any_outcome(rng, grant):
    kinds = [{"delivered": False}, {"empty": True}, {"unheard": True}, {"delivered": True}]
    kinds.append({"delivered": True, "sample_age_epochs": 2})
    return Outcome(grant.user_id, grant.channel_id, **rng.choice(kinds))


def report_nothing(client, epochs, id="hall"):
    client.plan(id, 0, 0, [Report(epoch, []) for epoch in epochs])


@pytest.mark.parametrize("call", ["schedule", "step", "plan"])
def test_the_history_has_the_latest_64_epochs_as_they_were_decided_and_reported(client, call):
    client.create_access_point(HALL)
    rng, expected, reports = random.Random(1), {}, []
    assert history(client) == {}
    for first in range(1, 101, 4 if call == "plan" else 1):
        if call == "plan":
            decisions = client.plan("hall", first, 4, reports)
        elif call == "step":
            decisions = [client.step("hall", first, *reports)]
        else:
            for report in reports:
                client.report_outcome("hall", report.epoch, report.outcomes)
            decisions = [client.schedule("hall", first)]
        reports = []
        for decision in decisions:
            used = [grant for grant in decision.assignments if rng.random() < 0.9]
            outcomes = [any_outcome(rng, grant) for grant in used]
            reports.append(Report(decision.epoch, outcomes, [Measurement("pump", [-70])]))
            expected[decision.epoch] = list(decision.assignments), sorted(map(fate, outcomes))
    client.plan("hall", 0, 0, reports)
    assert list(history(client).items()) == list(expected.items())[-64:]


@pytest.mark.parametrize("call", ["schedule", "plan"])
def test_an_epoch_shows_without_a_report_until_its_late_one_comes(client, call):
    client.create_access_point(HALL)
    history(client)
    if call == "plan":
        first = client.plan("hall", 1, 3)[0]
    else:
        first, *_ = [client.schedule("hall", epoch) for epoch in (1, 2, 3)]
    client.report_outcome("hall", 3, [])
    assert first.assignments
    assert history(client)[1] == (list(first.assignments), None)
    late = Outcome(*first.assignments[0][:2], True)
    client.report_outcome("hall", 1, [late])
    assert history(client)[1] == (list(first.assignments), [fate(late)])
    assert list(history(client)) == [1, 2, 3]


def test_a_repeated_or_refused_report_leaves_the_history_alone(client):
    client.create_access_point(HALL)
    history(client)
    report_nothing(client, range(1, 65))
    before = history(client)
    report_nothing(client, range(30, 65))
    with pytest.raises(AlreadyExistsError):
        client.report_outcome("hall", 64, [Outcome("pump", "11", True)])
    assert history(client) == before
    assert list(before) == list(range(1, 65))


def test_nothing_is_recorded_before_somebody_asks_nor_inherited_by_a_namesake(client):
    client.create_access_point(HALL)
    client.get_status("hall")
    report_nothing(client, [1])
    assert history(client) == {}
    report_nothing(client, [2])
    assert list(history(client)) == [2]
    client.delete_access_point("hall")
    with pytest.raises(NotFoundError):
        history(client)
    client.create_access_point(HALL)
    assert history(client) == {}


def test_many_channels_shorten_the_history(client):
    users, channels = [User(str(n), [1]) for n in range(256)], map(Channel, map(str, range(256)))
    client.create_access_point(AccessPoint("hall", users, [*channels]))
    history(client)
    report_nothing(client, range(1, 41))
    assert list(history(client)) == list(range(25, 41))  # 4,096 grants are 16 such epochs.


def test_a_33rd_watch_ends_the_one_that_was_read_longest_ago(client):
    ids = [f"hall-{n}" for n in range(33)]
    for id in ids:
        client.create_access_point(replace(HALL, id=id))
    for id in [*ids[:32], ids[0], ids[32]]:
        history(client, id)
    for id in ids[:2]:
        report_nothing(client, [1], id)
    assert [list(history(client, id)) for id in ids[:2]] == [[1], []]


def test_a_watch_ends_when_nobody_has_asked_for_a_while():
    async def run():
        access_point, histories = core_access_point([[1, 2]], [(0, 1)]), Histories(0.01)
        watched = histories.of("hall")
        watched.read(access_point)
        histories.keep("hall", watched)
        tell(access_point, CoreReport(1, []))
        assert [each.epoch for each in histories.of("hall").read(access_point)] == [1]
        await asyncio.sleep(0.02)
        tell(access_point, CoreReport(2, []))
        assert watched.read(access_point) == histories.of("hall").read(access_point) == []

    asyncio.run(run())


def test_the_histogram_counts_the_age_of_every_closed_epoch(client):
    client.create_access_point(HALL)
    client.schedule("hall", 1)
    rng, epoch, ages = random.Random(2), 0, []
    for _ in range(60):
        gap = rng.choice([1, 2, 7, 30, rng.randint(1, 500)])
        epoch, ages = epoch + gap, [*ages, *range(1, gap + 1)]
        client.report_outcome("hall", epoch, [Outcome("pump", "11", True)])
    buckets = client.get_activity("hall", "pump").age_histogram
    edges = [bucket.highest_age for bucket in buckets]
    assert edges[:10] == list(range(1, 11))
    assert edges[-2] < max(ages) <= edges[-1]
    counts = Counter(edges[bisect_left(edges, age)] for age in ages)
    assert Counter(dict(buckets)) == counts
    assert client.get_activity("hall", "nobody").age_histogram == []


def test_summaries_agree_with_the_statuses_across_pages_and_clients(server, client, monkeypatch):
    monkeypatch.setattr(_monitoring, "_SUMMARIES_IN_A_PAGE", 2)
    for access_point in (HALL, CELL, AccessPoint("empty"), replace(HALL, id="<b>&")):
        client.create_access_point(access_point)
    for epoch in range(10, 2_011, 10):  # `stop` is heard every 40 epochs, and allows 20.
        client.report_outcome("cell", epoch, [("arm", "11", True), ("stop", "16", epoch % 40 < 1)])
    found = client.list_summaries()
    assert list(found) == ["<b>&", "cell", "empty", "hall"]
    assert found == {id: Summary.of(id, client.get_status(id)) for id in found}
    cell = found["cell"]
    assert (cell.epoch, cell.user_count, cell.channel_count) == (2_011, 4, 2)
    assert (cell.target_count, cell.missed_target_count, cell.epoch_seconds) == (3, 1, 0.001)

    async def read():
        async with AsyncClient(server.address, timeout=30) as other:
            return await other.list_summaries(), await other.get_activity("cell", "stop")

    assert asyncio.run(read()) == (found, client.get_activity("cell", "stop"))


def test_a_token_shows_only_its_own_access_points(start_server, connect):
    admin, own = "admin-secret-0123456789", "hall-secret-0123456789"
    server = start_server(tokens=[Token("admin", admin), Token("hall", own, frozenset({"hall"}))])
    for access_point in (HALL, CELL):
        connect(server, token=admin).create_access_point(access_point)
    assert list(connect(server, token=own).list_summaries()) == ["hall"]
    with pytest.raises(AccessDeniedError):
        connect(server, token=own).get_activity("cell")
