"""Times, targets and layouts as people type them."""

import pytest

from aoisched.sim import InputError, load_scenario

TEXT = """
epoch = "1ms"
epochs = 20000
[layout]
bandwidth_mhz = 20
tones = [106]
mcs = [3, 4]
[sounding]
period = 5
staggered = true
[[users]]
id = "camera"
target = { max_age = "120s", late_share = 0.001 }
packet_bytes = 900
snr_db = 14
[[jams]]
blocks = ["0-3", 5]
changes = [{ epoch = 9, success_rate = 0 }]
[[absences]]
period = 10
slots = ["6-7"]
users = ["camera"]
"""


def typed(folder, usual, written):
    assert usual in TEXT
    (path := folder / "s.toml").write_text(TEXT.replace(usual, written))
    return load_scenario(path)


@pytest.mark.parametrize(
    ("usual", "written"),
    [
        ("1ms", "1 msec"),
        ("1ms", "1000 Microseconds"),
        ("120s", "2 minutes"),
        ("120s", "2 mins"),
        ("20000", "2e4"),
        ("[106]", "106"),
        ("[3, 4]", '"3-4"'),
        ("[3, 4]", '"3, 4"'),
        ('["0-3", 5]', '"0-3, 5"'),
        ('["6-7"]', '"6-7"'),
        ('["camera"]', '"camera"'),
    ],
)
def test_other_spellings_give_the_same_scenario(tmp_path, usual, written):
    found, wanted = typed(tmp_path, usual, written), typed(tmp_path, usual, usual)
    assert (found.targets, found.epochs, found.units) == (wanted.targets, 20_000, wanted.units)
    assert (found.jams, found.absences) == (wanted.jams, wanted.absences)
    assert not found.doubts


@pytest.mark.parametrize(
    ("usual", "written", "message"),
    [
        ('"1ms"', "1ms", 'put a time in quotes, as in "20ms"'),
        ("= 14", "= 14 dB", "write other numbers without a unit"),
        ("= 14", "= \u22123", "retype the minus sign"),
        ("0.001", "0.1%", "write a share as a fraction"),
        ("20000", "20,000", "without commas"),
        ("true", "True", "in lower case"),
        ("{ max_age", "{\n max_age", "on one line"),
        ("period = 5", 'period = "5ms"', "period: should be a whole number of epochs"),
        ("epoch =", "epoch_ms =", "did you mean 'epoch'?"),
        ("max_age", "avg_age", "the keys here are max_age, late_share, mean_age"),
        ("[layout]", "[[layout]]", "layout: should be a table, in single brackets"),
        ("[3, 4]", "[12]", "MCS from 0 to 11"),
        ('"0-3"', "0-3", "put a run in quotes"),
        ('["0-3", 5]', "3", "blocks: should be a list, in square brackets, not 3"),
        ("[[jams]]", "[jams]", "write [[jams]]"),
        ("= 14", '= "14 dB"', "without quotes or a unit"),
        ("packet_bytes", "packet_size", "did you mean 'packet_bytes'?"),
        ("max_age", "deadline", "the keys here are max_age"),
        ('{ max_age = "120s", late_share = 0.001 }', '"120s"', "the keys here are max_age"),
    ],
)
def test_a_slip_is_named_with_its_remedy(tmp_path, usual, written, message):
    with pytest.raises(InputError) as refused:
        typed(tmp_path, usual, written)
    assert message in str(refused.value)


@pytest.mark.parametrize(
    ("usual", "written", "warning"),
    [
        ("0.001", "0.999", "To have it on time in that share, write 0.001."),
        ("900", "9000", "9,000 bytes fit no unit within an epoch"),
        ("= 14", "= -70", "not a power in dBm"),
    ],
)
def test_a_value_that_is_seldom_meant_gets_a_warning(tmp_path, usual, written, warning):
    [doubt] = typed(tmp_path, usual, written).doubts
    assert warning in doubt
