"""Updates that come while plans are waiting to be used. In Python and C++."""

from collections import Counter
from dataclasses import replace

import pytest

from aoisched.client import AccessPoint, Channel, Outcome, User

RESIDENTS = [User(f"resident-{n}", range(1, 200)) for n in range(3)]
DOCK = AccessPoint("dock", RESIDENTS, [Channel("11")])


@pytest.fixture(params=["python", "c++"])
def language(request):
    return request.param


@pytest.mark.parametrize(("stay", "visitors"), [(30, 30), (90, 10)])
def test_the_grants_of_users_who_left_go_to_newcomers(start_driver, client, stay, visitors):
    def with_visitor(n):
        return replace(DOCK, users=[*RESIDENTS, User(f"visitor-{n}", range(1, 200))])

    driver, played = start_driver(with_visitor(0), frame=10, lead=50, lock_step=True), []
    for n in range(visitors):
        driver.update(with_visitor(n))
        visit = driver.play(range(n * stay, (n + 1) * stay), waits=False)
        assert {user for [(user, _)] in visit} <= {user.id for user in with_visitor(n).users}
        played += visit
    driver.close()
    grants = Counter(user for [(user, _)] in played)
    # Four equal users share one channel, so each is due a quarter of the slots.
    assert min(grants[f"visitor-{n}"] for n in range(visitors)) >= stay / 8
    assert min(grants[user.id] for user in RESIDENTS) >= len(played) / 8
    said = driver.statistics()
    assert (said.fallback_epochs, said.dropped_reports, said.notice) == (0, 0, "")
    assert client.get_status("dock").channels[0].attempt_count == len(played)


def test_without_newcomers_they_go_to_those_who_stay_and_have_budget(start_driver):
    users = [*RESIDENTS, User("leaver", [9, 99]), User("battery", [1], max_grant_share=0.001)]
    dock = replace(DOCK, users=users, channels=[Channel("11"), Channel("16")])
    driver = start_driver(dock, frame=30, lock_step=True)
    driver.play([0])
    driver.update(replace(dock, users=[*RESIDENTS, users[-1]]))
    played = driver.play(range(1, 30))
    assert all(len(dict(grants)) == 2 for grants in played)
    assert {user for grants in played for user, _ in grants} == {user.id for user in RESIDENTS}


def test_grants_that_the_driver_withholds_are_not_taken_for_idle_slots(start_driver):
    driver = start_driver(DOCK, frame=100, lock_step=True)
    driver.play([0])
    driver.set_unavailable([user.id for user in RESIDENTS[:2]])
    assert not all(driver.play(range(1, 200)))
    assert driver.statistics().notice == ""


def test_a_lower_limit_on_transmissions_holds_at_once(start_driver):
    users = [User(str(n), range(1, 50)) for n in range(8)]
    dock = AccessPoint("dock", users, [Channel(str(m)) for m in range(4)])
    driver = start_driver(dock, frame=10, lock_step=True)
    first = driver.assignments(0)
    driver.update(replace(dock, max_transmissions=1))
    driver.report(0, [Outcome(*grant, True) for grant in first])
    assert [len(grants) for grants in [first, *driver.play(range(1, 40))]] == [4] + [1] * 39
