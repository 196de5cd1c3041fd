import tomllib
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoisched.client import AgeTarget, Policy, Status, User
from aoisched.sim import InputError
from aoisched.sim.durations import time_text
from aoisched.sim.export import scenario_text
from aoisched.sim.scenario import scenario_from
from aoisched.sim.world import World
from tests.support.networks import CELL, scenario
from tests.support.processes import ROOT


def target_of(target, **keys):
    users, channels = [{"id": "u", "target": target}], [{"id": "c", "success_rate": 1}]
    return scenario(users=users, channels=channels, **keys).targets["u"]


@pytest.mark.parametrize(
    ("epoch", "age", "max_age", "mean_age"),
    [
        ("1ms", "20ms", 20, 20),
        ("1 ms", "1 min", 60_000, 60_000),
        ("0.1s", "0.3s", 3, 3),
        ("125µs", "1ms", 8, 8),
        ("8ms", "20ms", 2, 2.5),
        ("1e-3s", ".5s", 500, 500),
        ("1ms", 7, 7, 7),
    ],
)
def test_times_become_epochs_and_a_deadline_is_rounded_down(epoch, age, max_age, mean_age):
    found = target_of({"max_age": age, "late_share": 0.01, "mean_age": age}, epoch=epoch)
    assert found == AgeTarget(max_age, 0.01, mean_age)


@pytest.mark.parametrize(
    ("target", "epoch", "message"),
    [
        (
            {"mean_age": "5s"},
            None,
            "user 'u', target: mean_age is '5s', but the length of an epoch",
        ),
        ({"mean_age": 5}, 0.001, "epoch: should be the length of an epoch with its unit"),
        ({"mean_age": 5}, "0ms", "epoch: should be from 1e-09 s"),
        ({"mean_age": "5 m"}, "1ms", "mean_age: should be a number and a unit"),
        ({"mean_age": "1,5s"}, "1ms", "mean_age: should be a number and a unit"),
        ({"mean_age": "20"}, "1ms", "mean_age: should be a number and a unit"),
        ({"mean_age": "500us"}, "1ms", r"it must be from one epoch \(1 ms\)"),
        ({"mean_age": 0.02}, "1ms", 'should be a time such as "20ms", or from 1 to'),
        ({"mean_age": True}, "1ms", "should be a time"),
        ({"max_age": 20}, None, "max_age needs a late_share"),
        ({"max_age": 20, "late_share": 99.9}, None, "less than 1, such as 0.001"),
        ({"late_share": 0.1, "mean_age": 3}, None, "late_share needs a max_age"),
        ({}, None, "should have max_age with late_share, or mean_age"),
        ({"max_age_epochs": 3}, None, "unknown key 'max_age_epochs'; did you mean 'max_age'"),
    ],
)
def test_a_wrong_target_is_named_with_its_place(target, epoch, message):
    with pytest.raises(InputError, match=message):
        target_of(target, **{"epoch": epoch} if epoch else {})


@given(
    st.sampled_from([0, 0.001, 0.000125, 0.1, 1 / 3, 1e-9]) | st.floats(1e-9, 1e9),
    st.integers(1, 10**9),
    st.floats(1e-9, 0.999),
    st.floats(1, 1e9),
)
def test_an_export_reads_back_as_the_same_configuration(seconds, max_age, late_share, mean_age):
    drawn = User("drawn", target=AgeTarget(max_age, late_share, mean_age))
    cell = replace(CELL, users=[*CELL.users, drawn], epoch_seconds=seconds)
    text = scenario_text(cell, Status(1, 0, 0, [], [], 0, 0, 0, 0, Policy()), {})
    read = scenario_from(tomllib.loads(text), "export", ROOT, needs_radio=False)
    assert World(read, 0).access_point("cell") == cell


def test_times_are_shown_in_the_unit_that_suits_them():
    shown = [time_text(epochs, 0.001) for epochs in (0, 0.25, 20, 1_000, 90_000, 600_000, 10**7)]
    assert shown == ["0 s", "250 µs", "20 ms", "1 s", "90 s", "10 min", "2.78 h"]
    assert (time_text(2.5, 0), time_text(12_345, 0)) == ("2.5", "12,345")
