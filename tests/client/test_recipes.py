"""The recipes of docs/integration.md, each on that radio's real pattern.

tests/benchmarks/frames.py measures the same at length, with losses.
"""

import itertools
import random
import threading
from collections import Counter
from dataclasses import replace
from functools import partial

import pytest

from aoisched.client import Absence, AccessPoint, Channel, Outcome, Policy, User
from tests.support import frames
from tests.support.frames import FRAMES, Air
from tests.support.networks import HALL
from tests.support.processes import ROOT
from tests.support.puppets import PUPPETS

POLICIES = [Policy(), Policy("priced", "link")]
HOPPING = {
    "IEEE 802.15.4": [16, 17, 23, 18, 26, 15, 25, 22, 19, 11, 12, 13, 24, 14, 20, 21],
    "Contiki-NG": [15, 25, 26, 20],
    "with repeats": [15, 20, 25, 15, 26, 20, 26],
}


@pytest.fixture(params=["python", "c++"])
def language(request):
    return request.param


@pytest.fixture
def start(language, server):
    return partial(PUPPETS[language], server.address)


@pytest.fixture
def each_start(start_server):
    return [partial(PUPPETS[each], start_server().address) for each in ("python", "c++")]


@pytest.mark.parametrize("policy", POLICIES, ids=["default", "priced"])
@pytest.mark.parametrize("name", ["DDDSU", "DDDDDDDSUU", "2 of 7", "4 of 101", "90 of 101"])
def test_declared_idle_slots_cost_no_age(each_start, name, policy):
    air = partial(Air, FRAMES[name], 360 if name == "90 of 101" else 96, seed=None)
    ages = [frames.numbered(air(), start, policy, "declared")[0] for start in each_start]
    assert ages[0].tolist() == ages[1].tolist()
    assert ages[0].mean() <= 1.05 * frames.usable_only(air(), each_start[1], policy).mean()
    assert ages[0].mean() <= 1.05 * frames.round_robin(air(), policy).mean()


@pytest.mark.parametrize(
    ("name", "idle_slots"),
    [
        *itertools.product(["DDDSU, one channel", "2 of 7"], ["skipped", "asked", "empty"]),
        ("4 of 101", "skipped"),
    ],
)
def test_undeclared_idle_slots_starve_nobody_and_are_named(each_start, name, idle_slots):
    frame = FRAMES[name]
    air = partial(Air, frame, 400 if name == "4 of 101" else 120, seed=None)
    runs = [frames.numbered(air(), start, Policy(), idle_slots) for start in each_start]
    (ages, said), (other_ages, also_said) = runs
    assert (ages.tolist(), said) == (other_ages.tolist(), also_said)
    turns = frames.round_robin(air(), Policy())
    assert ages.mean() <= 1.5 * turns.mean()
    assert ages.max() <= 2 * turns.max()
    assert f"{len(frame.absence.slots)} of every {frame.period} slots go unreported" in said.notice


def test_a_radio_that_changes_its_undeclared_pattern_loses_no_slot(start):
    with start(HALL, frame=10, lock_step=True) as driver:
        driver.play(range(4, 200, 5))
        assert "4 of every 5" in driver.statistics().notice
        assert all(driver.play(range(200, 250)))
        before = driver.statistics().fallback_epochs
        driver.play(range(250, 300))
        assert 0 < before == driver.statistics().fallback_epochs


def test_a_user_that_leaves_its_grants_unused_is_not_taken_for_an_idle_slot(start_driver):
    refused = replace(HALL, max_transmissions=1, policy=Policy("no such policy"))
    driver = start_driver(refused)  # Round robin gives it every third slot.
    for slot in range(100):
        grants = driver.assignments(slot)
        driver.report(slot, [Outcome(*grant, True) for grant in grants if grant[0] != "fan"])
    assert driver.statistics().notice == ""


def test_the_fallback_finds_an_undeclared_pattern_too(start_driver):
    frame = FRAMES["DDDSU, one channel"]
    driver = start_driver(frame.access_point("hall", Policy("no such policy"), 1))
    heard = Counter()
    for slot in range(300):
        grants = driver.assignments(slot)
        if slot % 5 == 4:
            driver.report(slot, [Outcome(*grant, True) for grant in grants])
            heard.update(dict(grants).keys())
    assert len(heard) == 10


@pytest.mark.parametrize("policy", POLICIES, ids=["default", "priced"])
@pytest.mark.parametrize(("frame", "cycle", "awake"), [(10, 40, [7]), (101, 60, [40, 41, 42])])
def test_a_declared_sleeper_is_granted_in_every_wake_up(start, policy, frame, cycle, awake):
    assert frames.wake_ups_heard(start, policy, frame, cycle, awake, 6) == 6


@pytest.mark.parametrize("hopping", HOPPING.values(), ids=HOPPING)
def test_tsch_with_a_beacon_that_carries_the_cells_and_two_hopping_receivers(
    start_driver, proxy, hopping
):
    motes = [User(f"mote-{n}", range(1, 600)) for n in range(12)]
    channels = [Channel(str(frequency)) for frequency in sorted(set(hopping))]
    root = AccessPoint("root", motes, channels, Policy("priced", "link"))
    cells, offsets, first = range(1, 9), (0, 5), 101 * 10**8
    absences = [Absence(101, [n for n in range(101) if n not in cells])]
    snippets = (ROOT / "docs/integration.md").read_text().split("```")
    [recipe] = [each.removeprefix("python") for each in snippets if "(hopping_sequence)" in each]
    given = {"absences": absences, "hopping_sequence": hopping, "offsets": offsets}
    exec(recipe, given | {"Absence": Absence})
    driver = start_driver(root, frame=101, absences=absences, lock_step=True)
    heard = Counter()
    for beacon in range(first, first + 6 * 101, 101):
        schedule = {beacon + cell: driver.assignments(beacon + cell) for cell in cells}
        for asn, grants in schedule.items():
            reachable = {str(hopping[(asn + offset) % len(hopping)]) for offset in offsets}
            assert {channel for _, channel in grants} == reachable
            driver.report(asn, [Outcome(*grant, True) for grant in grants])
            heard.update(dict(grants).keys())
    assert (len(heard), min(heard.values()) >= 6) == (12, True)
    assert driver.statistics()[::5] == (0, "")
    assert {plan.epoch_count for plan in proxy.plans()} <= {0, len(cells)}


def test_802_11ax_on_a_busy_medium_counts_by_the_clock(start, client):
    stations = [User(str(n), range(1, 101)) for n in range(12)]
    cell = AccessPoint("cell", stations, [Channel(str(unit)) for unit in range(4)])
    medium = random.Random(1)
    triggers = [slot for slot in range(500) if medium.random() < 0.6]
    with start(cell, frame=10, lead=50, lock_step=True) as driver:
        heard = Counter(user for grants in driver.play(triggers) for user, _ in grants)
        driver.close()
        assert "over a tenth of the planned slots" in driver.statistics().notice
    assert min(heard[each.id] for each in stations) >= 0.6 * 4 * len(triggers) / 12
    assert client.get_status("cell").epoch == triggers[-1] + 2


def test_5g_goes_through_the_wrap_of_its_frame_number_and_leaves_no_decision_unreported(
    start, client
):
    frame = FRAMES["DDDSU"]
    options = {"frame": 40, "modulus": frame.modulus, "absences": [frame.absence]}
    with start(frame.access_point("gnb", Policy(), 1), lock_step=True, **options) as driver:
        played = driver.play(slot % frame.modulus for slot in range(20_300, 20_700))
        driver.close()
    assert [len(grants) for grants in played] == [0, 0, 0, 0, 2] * 80
    status = client.get_status("gnb")
    assert (status.epoch_count, status.missing_report_count, status.late_report_count) == (
        400,
        0,
        0,
    )


def test_new_absences_hold_at_once_and_lifted_ones_lose_no_slot(start):
    with start(HALL, frame=10, absences=[Absence(2, [1])], lock_step=True) as driver:
        assert [*map(len, driver.play(range(4)))] == [2, 0, 2, 0]
        driver.set_absences([Absence(1, [0], ["pump"], ["11"])])
        played = driver.play(range(4, 40))
        assert all(played[1:16:2] + played[20:])
        assert all(user != "pump" and channel == "16" for each in played for user, channel in each)


@pytest.mark.parametrize("policy", POLICIES, ids=["default", "priced"])
def test_a_budget_holds_across_plans_and_fallback_and_is_still_used(start_driver, proxy, policy):
    users = [User("battery", [1, 100], 0.1), User("mains", [1, 2])]
    driver = start_driver(replace(HALL, users=users, policy=policy), frame=10)
    played, answer = [], threading.Event()
    proxy.rule = lambda seen: answer.wait() and None
    for spell in range(4):
        # A plan that is held up was made without knowing what the fallback has spent since.
        answer.set() if spell % 2 else answer.clear()
        played += driver.play(range(100 * spell, 100 * spell + 100), waits=spell % 2)
    assert 150 <= driver.statistics().fallback_epochs <= 200
    slots = [slot for slot, grants in enumerate(played) if "battery" in dict(grants)]
    for (i, first), (j, last) in itertools.combinations(enumerate(slots), 2):
        assert j - i + 1 <= 0.1 * (last - first + 1) + 8
    assert len(slots) >= 30
    assert 8 <= sum(slot < 100 for slot in slots) <= 10  # It cannot know what was spent before.


def test_unheard_grants_and_budgets_reach_the_server_and_are_restored(start, client):
    wanted = replace(HALL, users=[replace(HALL.users[0], max_grant_share=0.5), *HALL.users[1:]])
    client.create_access_point(HALL)
    with start(wanted, lock_step=True) as driver:
        driver.assignments(0)
        assert client.get_access_point("hall") == wanted
        driver.report(0, [Outcome("fan", "11", False, unheard=True)])
        driver.update(HALL)
        driver.close()
    status = client.get_status("hall")
    assert client.get_access_point("hall") == HALL
    assert (status.transmission_cost, status.users[2].age) == (0.5, 2)
