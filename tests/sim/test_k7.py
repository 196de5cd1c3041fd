import csv
import gzip
import io
import random
import tracemalloc

import numpy as np
import pytest

from aoisched.sim import InputError, load_scenario
from aoisched.sim.radios import Replay
from aoisched.sim.traces.trace import read_trace
from aoisched.sim.world import World

TRACE = """\
{"start_date": "2020-01-01 00:00:00", "stop_date": "2020-01-01T00:00:40.0", "channels": [11, 12]}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2020-01-01T00:00:10.0,10,0,11,-70.1,0.5,100
2020-01-01T00:00:10.0,0,10,11,-70.1,0.1,100
2020-01-01T00:00:20.0,10,0,11,-70.1,0.25,100
2020-01-01T00:00:20.0,2,0,,-70.1,0.75,100
2020-01-01T00:00:30.0,2,0,12,-70.1,1.0,100
"""
# By epoch, channel (11, 12) and user (2, 10).
RATES = [
    [[0.75, 0.5], [0.75, 0]],
    [[0.75, 0.5], [0.75, 0]],
    [[0.75, 0.25], [0.75, 0]],
    [[0.75, 0.25], [1, 0]],
    [[0.75, 0.5], [0.75, 0]],
]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, node="0", channels=None):
        path = tmp_path / "site.k7"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path, node, channels)

    return write_and_read


def replayed(trace):
    replay = Replay(trace, 4)
    return [replay.rates(epoch).tolist() for epoch in range(1, 6)]


def resaved(delimiter, point):
    """As a spreadsheet saves what it has opened, with the first line taken for cells."""
    first, *rows = (line.split(",") for line in TRACE.splitlines())
    rows = [[cell.replace(".", point) for cell in row] for row in rows]
    text = io.StringIO()
    head = first if delimiter == "," else [",".join(first)]
    csv.writer(text, delimiter=delimiter).writerows([[*head, "", ""], *rows])
    return text.getvalue()


def shuffled_rows(text):
    lines = text.splitlines()
    return "\n".join(lines[:2] + lines[:1:-1])


@pytest.mark.parametrize(
    "saved",
    [
        TRACE,
        gzip.compress(TRACE.encode()),
        TRACE.replace("\n", "\r\n\r\n").encode("utf-16"),
        TRACE.replace(".0,", "Z,").replace(",1Z,", ",1,"),
        TRACE.replace("T00", " 00").replace(",100", ",100.0"),
        TRACE.replace(",100", ""),
        TRACE.replace(",100", "").replace(",tx_count", ""),
        TRACE.replace(",11,", ",11.0,").replace(",-70.1,", ",,"),
        TRACE.replace("{", '{"location": "null", "extra": null, ').replace("[11, 12]", '"null"'),
        TRACE.replace('"2020-01-01 00:00:00"', '"2020-01-01T01:00:00+01:00"'),
        TRACE.replace("[11, 12]", r'[11, 12, "\ud800"]'),
        shuffled_rows(TRACE),
        TRACE.replace(",11,", ",[11],").replace(",0,,", ',0,"[11, 12]",'),
        TRACE.replace(",0,,", ",0,NA,").replace("0.25", "25%"),
        TRACE.replace("]}", "]},,,,") + ",,,,,,\n",
        resaved(",", "."),
        resaved(";", ","),
        resaved("\t", "."),
    ],
    ids=range(18),
)
def test_a_replay_follows_the_rules_however_the_file_is_written(read, saved):
    trace = read(saved)
    assert (trace.user_ids, trace.channel_ids) == (["2", "10"], ["11", "12"])
    assert replayed(trace) == RATES


def test_a_row_without_a_sender_or_a_receiver_is_for_all(read):
    rows = "2020-01-01T00:00:30,,0,11,,0.125,\n2020-01-01T00:00:30,10,,12,,0.375,\n"
    assert replayed(read(TRACE + rows))[3] == [[0.125, 0.125], [1, 0.375]]


def test_channels_are_chosen_in_the_order_given(read):
    assert replayed(read(TRACE, channels=["12", "11"]))[0] == [[0.75, 0], [0.75, 0.5]]
    for choice in (["11-12"], ["all"]):
        assert read(TRACE, channels=choice).channel_ids == ["11", "12"]


def test_a_node_that_is_never_heard_on_the_chosen_channels_is_left_out(read):
    unheard = "2020-01-01T00:00:20,3,0,11,,0.0,100\n2020-01-01T00:00:20,4,0,12,,0.5,100\n"
    trace = read(TRACE + unheard, channels=["11"])
    assert trace.user_ids == ["2", "10"]
    assert "never heard on these channels: 3, 4." in trace.notes[-1]


def test_a_replay_says_what_it_read_and_picks_the_best_connected_node(read):
    assert read(TRACE, node=None).summary == (
        "site.k7, node 0 (the best connected): 2 users on channels 11-12; "
        "2020-01-01 00:00 to 2020-01-01 00:00 (40 s)"
    )
    assert read(TRACE.replace(",0,,", ',0,"[11, 12]",')).notes == []


HOURS = [f"2020-01-01 {hour:02}:00:00,1,0,11,,0.5,100\n" for hour in range(2, 22)]
DAY = TRACE[: TRACE.index("2020-01-01T00:00:10")].replace("01 00:00:00", "01 02:00:00")
DAY = DAY.replace("01T00:00:40.0", "01 21:00:00") + "".join(HOURS)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (DAY.replace('01 21:00:00"', '01 03:00:00"'), "and the rows disagree. The rows' span"),
        (DAY.replace('01 21:00:00"', '31 21:00:00"'), "and the rows disagree. The rows' span"),
        (DAY.replace(':00"', ':00+01:00"'), "as if in another time zone"),
        (DAY.replace("05:00:00", "05:00:00Z"), "Only some rows give a time zone"),
        (DAY.replace("".join(HOURS[5:14]), ""), "53% of the span lies in long stretches"),
        (DAY.replace("05:00:00,1,0,11,,0.5", "05:00:00,1,0,11,,"), "1 row has no pdr"),
        (DAY.replace("05:00:00,1,", "05:00:00,NA,"), "1 row has no sender"),
        (DAY.replace(",11,", ",NA,"), "20 rows have no channel"),
        (DAY, "no rows, so their rate is 0: 12"),
    ],
    ids=range(9),
)
def test_what_is_odd_gets_a_note(read, content, note):
    trace = read(content, channels=["11", "12"])
    assert note in " ".join(trace.notes)
    assert (trace.user_ids, trace.moments[0], trace.moments[-1]) == (["1"], 0, 1)
    assert trace.rates.min() == 0.5


@pytest.mark.parametrize(
    ("content", "choice", "message"),
    [
        (TRACE, {"node": "7"}, "node '7' hears nobody; nodes that do: 0, 10"),
        (TRACE, {"channels": ["13"]}, "has no channel '13'; it has 11, 12"),
        (TRACE, {"channels": ["11", "11"]}, "chosen twice"),
        (TRACE.replace("0.25", "25"), {}, "line 5: pdr is '25'"),
        (TRACE[:-7], {}, "line 7: 6 values for 7 columns"),
        (DAY.replace(",11,", ",2405,"), {"channels": ["11", "12"]}, "no rows; these do: 2405"),
        (TRACE, {"channels": ["12-11"]}, "a range must rise"),
        (TRACE.replace("0.25", "0,25"), {}, "line 5: 8 values for 7 columns"),
        (
            TRACE.replace("2020-01-01T00:00:30.0", "1/2/2020"),
            {},
            "line 7: '1/2/2020' is not a date",
        ),
        (TRACE.replace("pdr", "prr"), {}, "line 2: the columns lack pdr or success"),
        (TRACE[:-20], {}, "line 7: 2 values for 7 columns"),
        (TRACE.replace("]}", "]"), {}, "is not a JSON object"),
        ('{"a":' + "[" * 100_000, {}, "line 1"),
        ("", {}, "site.k7 is empty"),
        (TRACE + "x" * 200_000, {}, "line 8: field larger"),
        (gzip.compress(TRACE.encode())[:-9], {}, "gzip data is damaged"),
    ],
    ids=range(16),
)
def test_a_fault_is_named_with_its_line(read, content, choice, message):
    with pytest.raises(InputError) as refused:
        read(content, **choice)
    assert message in str(refused.value)


def test_a_mangled_trace_is_read_or_refused_with_a_message(read):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        mangled = bytearray(TRACE.encode())
        at = rng.randrange(len(mangled))
        mangled[at : at + rng.randrange(4)] = rng.choice([b"", b",", b"\n", b'"', b"\0", b"9" * 20])
        try:
            assert 0 <= np.min(replayed(read(bytes(mangled)))) <= 1
        except InputError:
            refused += 1
    assert 0 < refused < 300


def test_a_scenario_can_refine_the_users_and_channels_of_its_trace(tmp_path):
    (tmp_path / "site.k7").write_text(TRACE)
    text = """
        [trace]
        file = "site.k7"
        node = 0
        holding_costs = [1]
        transmission_cost = 2
        [[users]]
        id = 10
        holding_costs = [5, 6]
        [[channels]]
        id = 12
        changes = [{ epoch = 1, success_rate = 0.5 }]
    """
    (path := tmp_path / "s.toml").write_text(text)
    world = World(load_scenario(path), 0)
    assert [user.holding_costs for user in world.users] == [(1,), (5, 6)]
    assert [channel.transmission_cost for channel in world.channels] == [2, 2]
    assert world.rates.tolist() == [[0.75, 0.5], [0.5, 0.5]]
    path.write_text(text.replace("id = 10", "id = 3"))
    with pytest.raises(InputError, match="user '3' is not one of node '0'"):
        load_scenario(path)


def test_the_grenoble_trace_has_its_known_values(grenoble):
    assert len(read_trace(grenoble, "0").user_ids) == 10
    trace = read_trace(grenoble, "5")
    assert (len(trace.user_ids), len(trace.channel_ids)) == (17, 16)
    replay = Replay(trace, 1_000)
    assert np.mean([replay.rates(e).mean() for e in range(1, 1_001)]) == pytest.approx(
        0.83, abs=0.005
    )


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "site.k7").open("wb") as file:
        file.truncate(257 << 20)
    with pytest.raises(InputError, match="past the limit of 256 MiB"):
        read_trace(path, "0", progress=pytest.fail)


def test_only_the_nodes_own_rows_are_held_and_reading_shows_progress(tmp_path):
    (path := tmp_path / "site.k7").write_text(TRACE + TRACE.splitlines(True)[3] * 40_000)
    steps = []
    tracemalloc.start()
    read_trace(path, "0", progress=lambda done, total: steps.append(done / total))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 2
    assert 0 < steps[0] < steps[1] <= 1
