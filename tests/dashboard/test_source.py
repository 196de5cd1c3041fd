"""How the dashboard asks its questions, and what it makes of the answers. No browser is needed."""

import asyncio
import time
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoisched.client import Outcome, Summary, UnavailableError
from aoisched.dashboard.census import Fleet, Sighting
from aoisched.dashboard.content import fleet, grid, user
from aoisched.dashboard.feed import Feed
from aoisched.dashboard.source import Source
from tests.support.networks import HALL


async def soon(read, condition):
    async with asyncio.timeout(60):
        while not condition(reading := read()):
            await asyncio.sleep(0.01)
    return reading


def test_a_feed_asks_once_for_all_readers_and_keeps_its_answer_through_an_error():
    answers = [UnavailableError("away"), "first"]

    async def ask():
        if isinstance(answer := answers.pop(), Exception):
            raise answer
        return answer

    async def run():
        feed = Feed(ask, period=0)
        assert {feed.read().value for _ in range(100)} == {None}
        await asyncio.sleep(0.05)
        assert len(answers) == 1  # Nobody has read it since, so it has not asked again.
        assert (await soon(feed.read, lambda reading: reading.error)).value == "first"

    asyncio.run(run())


def test_the_fleet_is_gathered_from_all_replicas_and_outlasts_one(start_server, connect, database):
    replicas = [start_server(store=database) for _ in range(2)]
    for replica, id, epoch in zip(replicas, ("hall", "yard"), (10, 20), strict=True):
        client = connect(replica)
        client.create_access_point(replace(HALL, id=id))
        client.report_outcome(id, epoch, [])
    assert connect(replicas[0]).list_summaries()["yard"] is None

    def has(**epochs):
        def condition(reading):
            sightings = reading.value.sightings if reading.value else {}
            return {id: each and each.summary.epoch for id, each in sightings.items()} == epochs

        return condition

    async def run():
        async with Source(",".join(each.address for each in replicas), timeout=1) as source:
            await soon(source.census.read, has(hall=11, yard=21))
            client.report_outcome("yard", 30, [])
            replicas[1].stop()
            await soon(source.census.read, has(hall=11, yard=31))
            await soon(source.census.read, lambda r: [*r.value.failures] == [replicas[1].address])

    asyncio.run(run())


def test_among_ten_thousand_the_worst_come_first_and_any_can_be_found(client):
    client.create_access_point(HALL)
    well, now = Summary.of("", client.get_status("hall")), time.monotonic()
    sightings = {f"cell-{n:04}": Sighting(well, now, now) for n in range(10_000)}
    for id, troubles in {
        "cell-0001": {"held_by_budget_count": 9},
        "cell-2000": {"not_answering_count": 1},
        "cell-3000": {"followed_share": 0.5, "outbid_count": 1},
        "cell-9000": {"target_count": 5, "missed_target_count": 1},
        "cell-9999": {"target_count": 5, "missed_target_count": 2},
    }.items():
        sightings[id] = Sighting(replace(well, **troubles), now, now)
    sightings["cell-4000"] = Sighting(well, now, now - 120)
    ids = fleet.worst_first(Fleet(sightings), "")
    assert [int(id[5:]) for id in ids[:7]] == [9999, 9000, 3000, 4000, 2000, 0, 1]
    assert fleet.worst_first(Fleet(sightings), " CELL-7777 ") == ["cell-7777"]
    assert [row[2]["text"] for row in fleet.table(Fleet(sightings), ids[2:4]).rows] == [
        "follows 50% of its plans, 1 outbid",
        "no epoch for 2 min",
    ]


@given(st.lists(st.text("ab-1 \n<é", min_size=1, max_size=8), unique=True, max_size=12))
def test_every_user_has_a_short_printable_tag_of_its_own(ids):
    tags = grid.tags(ids)
    assert len(set(tags.values())) == len(ids)
    assert all(0 < len(tag) <= 5 and tag.isprintable() for tag in tags.values())


def test_the_grid_tells_grants_from_what_the_radio_really_did(client):
    client.create_access_point(HALL)
    client.get_activity("hall")
    plan = client.plan("hall", 1, 4, unavailable_user_ids=["fan"], unavailable_channel_ids=["16"])
    granted = [decision.assignments[0].user_id for decision in plan]
    client.report_outcome("hall", 1, [Outcome(granted[0], "11", False)])
    client.report_outcome("hall", 3, [])
    client.report_outcome("hall", 4, [Outcome("fan", "11", True)])
    tags = grid.tags([each.id for each in HALL.users])
    used, idle = grid.table("hall", client.get_activity("hall"), tags).rows
    assert [(cell["text"], cell["look"]) for cell in used[-4:]] == [
        (tags[granted[0]], "lost"),
        (tags[granted[1]], "unreported"),
        (tags[granted[2]], "unused"),
        ("fan", "delivered ungranted"),
    ]
    assert [cell["look"] for cell in idle[-4:]] == ["idle"] * 4


def test_a_users_charts_show_the_shares_of_its_ages_in_real_units(client):
    client.create_access_point(replace(HALL, epoch_seconds=0.01))
    client.schedule("hall", 1)
    for epoch in (20, 40):  # Each age from 1 to 20 has a twentieth of the epochs.
        client.report_outcome("hall", epoch, [Outcome("pump", "11", True)])
    activity = client.get_activity("hall", "pump")
    figures = activity.status, activity.status.users[0], activity.age_histogram
    heights = user.distribution(*figures)["series"][0]["data"]
    assert [height for _, height in heights] == pytest.approx([5] * len(heights))
    assert (heights[0][0], heights[-1][0]) == (5, 205)
    tail = user.tail(*figures)["series"][0]["data"]
    assert len(tail) > 10
    assert [share for _, share in tail] == pytest.approx([100 - age / 2 for age, _ in tail])
