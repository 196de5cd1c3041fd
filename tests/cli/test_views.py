import io
from dataclasses import replace

from rich.console import Console

from aoisched.cli import views
from aoisched.cli.tables import FittedTable
from aoisched.client import ChannelStatus, Condition, Outages, Policy, Sampling, Status, UserStatus
from aoisched.diagnosis import wording

OUT = Outages(0.123, 24.4)
USERS = [
    UserStatus(
        "meter-12", 131, False, Condition.HELD_BY_BUDGET, 0, Sampling(40, True, 0.3, 2), OUT, 1
    ),
    UserStatus("door-1", 45, False, sampling=Sampling(25, False, 0), budget_use=0.37),
    UserStatus("drive-1", 2, False, sampling=Sampling(1, False, 0)),
]
CHANNELS = [ChannelStatus("11", 123_456, 100_000, 0.9, 12.5, 20_000, 10_000, OUT)]
STATUS = Status(9, 0, 0, USERS, CHANNELS, 8, 0, 0, 0, Policy(), 0, 0.8, Outages(0.09, 14), True)


def lines(view):
    screen = Console(file=io.StringIO(), width=80)
    screen.print(view)
    return [" ".join(line.split()) for line in screen.file.getvalue().splitlines()]


def test_all_that_is_known_of_a_user_takes_one_line_at_80_columns():
    meter, door, drive = lines(views.users(STATUS, None))[-3:]
    assert meter == "meter-12 131 every 40.0 ± 0.3 2 12% 24 100% held by budget"
    assert door.startswith("door-1 45 at random, 1 in 25.0 37% ▇▇▇")
    assert drive == "drive-1 2 on demand ▇▇"
    assert wording.troubles(STATUS) == "1 held by budget"


def test_outages_are_shown_only_where_losses_have_memory():
    assert lines(views.channels(STATUS))[-1].endswith(" 0.900 12% 24 12.500")
    assert "9% of the time, in outages lasting 14 epochs" in wording.notices(STATUS)[-1]
    calm = replace(STATUS, losses_have_memory=False, unreported_plan_share=0.01)
    assert "12%" not in str(lines(views.channels(calm)) + lines(views.users(calm, None)))
    assert wording.notices(calm) == []


def test_plans_that_go_unreported_are_named_with_their_cure():
    first, second, *_ = notices = wording.notices(STATUS)
    assert first.startswith("80% of the planned epochs go unreported")
    assert "absences" in second
    assert max(map(len, notices)) <= 80


def test_a_budget_that_is_used_past_the_whole_is_explained():
    notices = wording.notices(replace(STATUS, users=[replace(USERS[1], budget_use=1.06)]))
    assert "a burst of 8 grants" in notices[-2]
    assert max(map(len, notices)) <= 80
    assert "burst" not in str(wording.notices(STATUS))


def test_columns_that_cannot_fit_go_in_a_further_block_with_their_numbers_whole():
    figure = "12,345.678 ± 1,234.567"
    shown = lines(FittedTable(["name", *"abcde"], [["x", *[figure] * 5]]))
    assert [line for line in shown if line.startswith(("name", "x"))] == [
        "name a b c",
        f"x {figure} {figure} {figure}",
        "name d e",
        f"x {figure} {figure}",
    ]
