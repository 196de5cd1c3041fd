"""Layouts, jams and sounding in scenarios."""

import re

import numpy as np
import pytest

from aoisched.client import resource_units
from aoisched.sim import InputError, load_scenario
from aoisched.sim.world import OverlapError, World
from tests.support.networks import scenario

USER = {"id": "u", "holding_costs": [1, 2]}
STATION = USER | {"packet_bytes": 100, "snr_db": 40}
CHANNEL = {"id": "c", "success_rate": 1}
FADE = {"doppler": 0.02, "margin_db": 3}


def cell(user=STATION, **keys):
    return scenario(**{"epoch": "1ms", "users": [user], "layout": {"bandwidth_mhz": 20}} | keys)


def rates(made):
    world = World(made, 0)
    return {channel.id: world.rates[m, 0] for m, channel in enumerate(world.channels)}


def sounded(users, epochs, **sounding):
    """Each epoch's true rates, and its measurements by user."""
    world = World(scenario(users=users, channels=[CHANNEL | {"count": 2}], sounding=sounding), 0)
    for _ in range(epochs):
        world.begin_epoch()
        world.transmit([])
        yield world.rates, {each.user_id: each.signal_db for each in world.measurements()}


def test_a_layout_brings_the_standard_units_and_tones_gives_an_equal_split():
    channels = World(load_scenario("resource-units"), 0).channels
    assert [(c.id, c.blocks) for c in channels] == [(u.id, u.blocks) for u in resource_units(20)]
    assert list(load_scenario("resource-units", tones=[106]).channels) == ["ru106-1", "ru106-2"]
    with pytest.raises(InputError, match=r"has no \[layout\]"):
        load_scenario("small", tones=[26])


@pytest.mark.parametrize("mcs", range(12))
def test_each_mcs_has_the_standards_bits_per_symbol_and_sensitivity(mcs):
    # IEEE 802.11ax at 20 MHz with one spatial stream. An epoch of 1 ms has 55 data symbols.
    bits = [117, 234, 351, 468, 702, 936, 1053, 1170, 1404, 1560, 1755, 1950][mcs]
    sensitivity_dbm = [-82, -79, -77, -74, -70, -66, -65, -64, -59, -57, -54, -52][mcs]
    layout, largest = {"bandwidth_mhz": 20, "tones": [242], "mcs": [mcs]}, (55 * bits - 22) // 8
    for size, rate in (largest, 0.9), (largest + 1, 0):
        user = STATION | {"packet_bytes": size, "snr_db": sensitivity_dbm + 86}
        assert rates(cell(user, layout=layout)) == {f"ru242-1-mcs{mcs}": pytest.approx(rate)}


def test_a_packet_takes_the_lowest_mcs_at_which_it_fits():
    # 55 symbols carry 907 bytes on 24 tones at 5.5 bits, so 900 bytes need MCS 8, 4, 2 and 1 on
    # 26, 52, 106 and 242 tones. A link with just the SNR of its MCS delivers 90%.
    for tones, needed_db in {26: 27, 52: 16, 106: 9, 242: 7}.items():
        user = STATION | {
            "packet_bytes": 900,
            "snr_db": needed_db - 10 * np.log10(242 / tones).item(),
        }
        assert rates(cell(user))[f"ru{tones}-1"] == pytest.approx(0.9)
    large = rates(cell(STATION | {"packet_bytes": 1_500}))
    assert (large["ru26-1"], large["ru52-1"]) == (0, pytest.approx(1, abs=1e-6))


def test_a_unit_can_be_listed_at_several_mcs():
    layout = {"bandwidth_mhz": 20, "tones": [26, 242], "mcs": [0, 1, 11]}
    found = rates(cell(STATION | {"snr_db": 15}, layout=layout))
    assert len(found) == 9 * 2 + 3
    # The packet does not fit the first, and the signal is too weak for the last.
    chosen = [found[id] for id in ("ru26-1-mcs0", "ru26-1-mcs1", "ru242-1-mcs11")]
    assert chosen == pytest.approx([0, 1, 0], abs=1e-6)


def test_a_jam_meets_every_channel_that_uses_its_blocks():
    changes = [{"epoch": 2, "success_rate": 0.25}, {"epoch": 3}]
    world, seen = World(cell(jams=[{"blocks": ["3-4"], "changes": changes}]), 0), []
    for _ in range(3):
        world.begin_epoch()
        pairs = zip(world.channels, world.rates[:, 0].round(6), strict=True)
        seen.append({channel.id: rate for channel, rate in pairs if rate < 1})
        world.transmit([])
    met = "ru26-4", "ru26-5", "ru52-2", "ru106-1", "ru242-1"
    assert seen == [{}, dict.fromkeys(met, 0.25), {}]


def test_overlapping_transmissions_are_an_error():
    world = World(cell(STATION | {"count": 2}), 0)
    with pytest.raises(OverlapError, match="'ru52-1' shares a block"):
        world.transmit([("u-1", "ru26-2"), ("u-2", "ru52-1")])
    assert len(world.transmit([("u-1", "ru26-3"), ("u-2", "ru52-1")])) == 2


def test_a_measurement_without_noise_tells_whether_the_link_is_in_a_fade():
    users = [USER | {"link_fading": FADE}, USER | {"id": "v", "fading": FADE}]
    up = []
    for true, measured in sounded(users, 500, period=1, noise_db=0):
        up.append([level > 0 for level in (*measured["u"], *measured["v"])])
        assert up[-1] == [*true[:, 0], true[0, 1]]
    assert 0.4 < np.mean(up) < 0.8


def test_users_that_can_answer_are_sounded_once_a_period():
    users = [USER | {"count": 3}, USER | {"id": "dead", "outages": [{"kind": "dead"}]}]
    users.append(USER | {"id": "late", "joins_at": 100})
    turns = [list(measured) for _, measured in sounded(users, 4, period=2)]
    assert turns == [["u-1", "u-3"], ["u-2"]] * 2
    together = [len(measured) for _, measured in sounded(users, 4, period=2, staggered=False)]
    assert together == [3, 0] * 2


def test_a_calibration_scales_and_shifts_the_level_and_sets_the_noise():
    def values(**calibration):
        users = [USER | {"fading": FADE, "calibration": calibration}]
        return np.array([each["u"][0] for _, each in sounded(users, 1_000, period=1, noise_db=0)])

    true = values()
    assert values(scale=2, offset_db=-30) == pytest.approx(2 * true - 30)
    assert (values(noise_db=4) - true).std() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"layout": {"bandwidth_mhz": 30}}, "layout, bandwidth_mhz: should be 20, 40, 80 or 160"),
        ({"layout": {"bandwidth_mhz": 20, "tones": [484]}}, "20 MHz has no unit of 484 tones"),
        ({"layout": {"bandwidth_mhz": 80, "mcs": [0, 1, 2, 3]}}, "272 channels are past the limit"),
        ({"layout": {"bandwidth_mhz": 20, "tones": [26], "mcs": [11]}}, "need units of 242 tones"),
        ({"layout": {"bandwidth_mhz": 20, "overhead": 200}}, "overhead: should be a time"),
        ({"epoch": "0.2ms"}, "leaves no time for data after the overhead of 200us"),
        ({"users": [USER]}, "user 'u': a [layout] needs the key 'packet_bytes'"),
        ({"layout": None, "channels": [CHANNEL]}, "user 'u': packet_bytes needs a [layout]"),
        ({"users": [STATION | {"calibration": {}}]}, "calibration needs [sounding]"),
        ({"channels": [CHANNEL | {"id": "ru26-1"}]}, "'ru26-1' is also a unit of the [layout]"),
        ({"channels": [CHANNEL | {"blocks": ["0-3", 2]}]}, "blocks: block 2 is listed twice"),
        ({"channels": [CHANNEL | {"blocks": [-1]}]}, "should be a block's number from 0 up"),
        ({"channels": [CHANNEL | {"blocks": ["0-999999999"]}]}, "at most 1,024 blocks"),
        ({"channels": [CHANNEL | {"blocks": [10**30]}]}, "is past the limit of 2,147,483,647"),
        ({"jams": [{"blocks": [0]}]}, "a jam needs changes or bursts"),
        ({"jams": [{"blocks": [9], "changes": [{"epoch": 1}]}]}, "no channel uses any"),
        ({"sounding": {"period": 0}}, "sounding, period: should be greater than or equal to 1"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        cell(**keys)
