"""What the cells say, where a page in a browser would take long to bring about."""

from dataclasses import replace

import pytest

from aoisched.client import AccessPoint, AgeTarget, Channel, TargetState, User
from aoisched.dashboard.content import access_point, cells


@pytest.mark.parametrize(
    ("target", "state", "is_marked"),
    [
        (AgeTarget(mean_age_epochs=4), TargetState.MET, False),
        (AgeTarget(mean_age_epochs=4), TargetState.MISSED, True),
        (AgeTarget(max_age_epochs=4, late_share=0.1), TargetState.MET, True),
    ],
)
def test_an_age_above_a_mean_that_is_kept_is_no_alarm(client, target, state, is_marked):
    client.create_access_point(AccessPoint("hall", [User("u", target=target)], [Channel("c")]))
    status = client.get_status("hall")
    user = replace(status.users[0], age=6, target_state=state)
    [row] = access_point.users("hall", status, [user], {"u": "u"}).rows
    [bar] = [cell for cell in row if "bar" in cell]
    assert ("over" in bar["look"]) == is_marked


def test_a_cost_has_few_digits():
    costs = 25_074.964, 81.2649, 0.000_123_45, 0
    assert [*map(cells.cost, costs)] == ["25,075", "81.26", "0.0001234", "0"]
