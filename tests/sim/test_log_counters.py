"""Losses from the gaps in a counter, and the memory that they have."""

import random

import pytest

from aoisched.sim import InputError
from aoisched.sim.radios import mean_rates
from aoisched.sim.traces.memory import memory_of, memory_text
from tests.support.logs import fates, read


def bursts(rng, count, stay_lost, get_lost):
    """A chain of two states, as "1" and "0", which begins and ends with an arrival."""
    made = ["1"]
    while len(made) < count - 1:
        made.append("0" if rng.random() < (get_lost if made[-1] == "1" else stay_lost) else "1")
    return "".join(made) + "1"


@pytest.mark.parametrize(
    ("counters", "keys", "wanted"),
    [
        ("253 254 1 2", {}, "110011"),
        ("65534 2", {}, "10001"),
        ("4294967295 1", {}, "101"),
        ("1022 1", {"counter_bits": 10}, "1001"),
        ("1022 1", {}, "11"),
        ("100 102 0 2", {}, "101101"),
        ("40000 40001 1 2", {}, "1111"),
        ("1 2 3 4 5 1 2 4", {}, "111111101"),
        ("0 1 0 1 0 1", {}, "111111"),
        ("1 2 2 2 4 4", {}, "1101"),
        ("1 2 3 1 4", {}, "1111"),
        ("1 2 5 3 4 6", {}, "111111"),
        ("2 1 3 4", {}, "1111"),
        ("254 0 255 1", {}, "1111"),
        ("1 2 200 4 5", {}, "11111"),
        ("1 2 900000 900002", {}, "11101"),
        ("10 9 7 6", {}, "11011"),
        (f"1 {' '.join(map(str, range(5, 25)))} 2 3 4 25", {}, "1" * 25),
        ("255 2 0 1 2", {}, "1111"),
        ("1! 1 2! 2! 4 4!", {"receiver_column": "none"}, "1001"),
        ("1 2 2! 3! 3! 3 5", {}, "11000101"),
        ("1 77! 3", {}, "101"),
        ("1 ! ! 5", {}, "10001"),
        ("1 2? 3 5", {}, "1101"),
    ],
)
def test_a_counter_may_wrap_restart_repeat_or_stray(tmp_path, counters, keys, wanted):
    """A ! marks a row that failed, and a ? one with no outcome."""
    outcomes = {"!": "0", "?": ""}
    rows = [f"a,{c.rstrip('!?')},{outcomes.get(c[-1], 1)}\n" for c in counters.split()]
    assert fates(read(tmp_path, "src,seq,ok\n" + "".join(rows), **keys)) == {("a", "1"): wanted}


@pytest.mark.parametrize(
    ("rows", "losses"),
    [
        ("0,199 1,200 59,2", 57),
        ("0,199 1,200 3,2", 0),
        ("0,199 1,200 58,1", 0),
        ("0,1 1,2 5000,5001", 4998),
        ("0,1 1,2 2,5001", 0),
    ],
)
def test_time_tells_a_long_gap_from_a_restart(tmp_path, rows, losses):
    trace = read(tmp_path, "time,seq\n" + rows.replace(" ", "\n"), sender_column="none")
    assert (trace.rates == 0).sum() == losses


@pytest.mark.parametrize("seed", range(6))
def test_what_each_gateway_lost_is_found_from_arrivals_alone(tmp_path, seed):
    rng, truth, rows = random.Random(seed), {}, []
    bits = rng.choice([8, 12, 16])
    for sender in "abc":
        start, restart = 2**bits - rng.randrange(40, 100), rng.randrange(150, 170)
        for gateway in ("near", "far"):
            heard = bursts(rng, restart, 0.7, 0.1) + bursts(rng, 300, 0.7, 0.1)
            truth[gateway, sender] = heard
            for k in (k for k, fate in enumerate(heard) if fate == "1"):
                counter = (start + k if k < restart else k - restart) % 2**bits
                for _ in range(1 + (rng.random() < 0.1)):
                    late = rng.uniform(0, 25) * (5 < k < restart - 5)
                    rows.append((1.7e9 + 10 * k + late, sender, gateway, counter))
    rows.sort(reverse=seed % 2)
    text = "time,node,gateway,seq\n" + "".join("{},{},{},{}\n".format(*row) for row in rows)
    for gateway in ("near", "far"):
        found = fates(read(tmp_path, text, gateway))
        assert found == {(sender, "1"): truth[gateway, sender] for sender in "abc"}
    either = zip(truth["near", "a"], truth["far", "a"], strict=True)
    assert fates(read(tmp_path, text, receiver_column=""))["a", "1"] == "".join(map(max, either))


def test_a_long_log_loses_no_gap(tmp_path):
    rows = "".join(f"a,{n % 256}\n" for n in range(0, 34_001, 2))
    trace = read(tmp_path, "src,seq\n" + rows)
    assert fates(trace) == {("a", "1"): "10" * 17_000 + "1"}
    assert "It never rises by just 1, so it may count something else." in trace.notes


def test_other_gateways_show_what_was_sent_and_other_destinations_do_not(tmp_path):
    text = "src,gateway,seq\na,x,1\na,y,1\na,y,2\na,y,3\n"
    assert fates(read(tmp_path, text, "x")) == {("a", "1"): "100"}
    trace = read(tmp_path, text.replace("gateway", "dst"), "x")
    assert (fates(trace), "other destinations" in trace.notes[1]) == ({("a", "1"): "1"}, True)
    in_turn = "src,rx,seq\n" + "".join(f"a,{rx},{seq}\n" for rx in "xy" for seq in range(30))
    assert fates(read(tmp_path, in_turn, "y")) == {("a", "1"): "1" * 30}


def test_a_lost_packet_stays_on_its_senders_channel_or_hops_with_it(tmp_path):
    stays = [(11, 1), (11, 2), (11, 5), (11, 6), (12, 7), (12, 9)]
    hops = [(11, 1), (12, 2), (11, 7)]
    rows = [f"{who},{c},{n}\n" for who, own in (("a", stays), ("b", hops)) for c, n in own]
    trace = read(tmp_path, "src,ch,seq\n" + "".join(rows))
    assert [*fates(trace).values()] == ["110011", "101", "1001", "100"]
    assert "The channel of 4 packets is unknown: as the senders hop" in trace.notes[2]


def test_a_counter_for_each_link_is_recognised(tmp_path):
    rows = [f"a,{c},{n}\n" for n in range(6) for c in (11, 12, 13) if (c, n) != (12, 3)]
    text = "src,ch,seq\n" + "".join(rows)
    assert [*fates(read(tmp_path, text)).values()] == ["111111", "111011", "111111"]
    assert mean_rates(read(tmp_path, text, counter_per="sender")).min() == 1


def test_a_counter_of_the_logs_own_rows_shows_no_losses(tmp_path):
    text = "seq,src,ok\n" + "".join(f"{n},{'abc'[n % 3]},{int(n != 4)}\n" for n in range(9))
    trace = read(tmp_path, text)
    assert ([*fates(trace).values()], trace.columns[-13:]) == (
        ["111", "101", "111"],
        "Ignored: seq.",
    )
    with pytest.raises(InputError, match="runs on from one sender to the next"):
        read(tmp_path, text, success_column="none")


def test_gaps_cannot_fill_the_memory(tmp_path):
    with pytest.raises(InputError, match="past the limit of 20,000,000 losses"):
        read(tmp_path, "time,src,seq\n1,a,1\n2,a,2\n4000000000,a,4000000000\n")


def log_of(links):
    return "src,ch,ok\n" + "".join(
        f"{sender},{channel},{fate}\n" for (sender, channel), own in links.items() for fate in own
    )


def test_the_memory_is_that_of_the_chain_that_made_the_losses(tmp_path):
    trace = read(tmp_path, log_of({("a", 11): bursts(random.Random(1), 8_000, 0.8, 0.05)}))
    assert memory_of(trace)[1:] == pytest.approx((0.8, 0.05 / (0.05 + 0.2)), abs=0.04)
    assert memory_text(trace)[0] == "Memory: losses come in bursts."


def test_unequal_links_are_not_taken_for_memory(tmp_path):
    rng, losses = random.Random(2), {("a", 11): 0.05, ("a", 12): 0.9, ("b", 11): 0.5}
    trace = read(tmp_path, log_of({link: bursts(rng, 2_000, p, p) for link, p in losses.items()}))
    assert "no likelier" in memory_text(trace)[0]


def test_the_channels_assumed_for_a_hopping_sender_invent_no_memory(tmp_path):
    rng = random.Random(4)
    rows = [f"a,{rng.randrange(8)},{n}\n" for n in range(8_000) if rng.random() < 0.8]
    trace = read(tmp_path, "src,ch,seq\n" + "".join(rows))
    assert memory_of(trace).repeated == pytest.approx(0.2, abs=0.04)


def test_a_fade_that_is_shorter_than_a_round_of_hops_shows_for_the_user(tmp_path):
    own = bursts(random.Random(3), 8_000, 0.6, 0.1)
    trace = read(tmp_path, "src,ch,ok\n" + "".join(f"a,{k % 16},{f}\n" for k, f in enumerate(own)))
    assert not memory_of(trace).is_clear
    assert memory_of(trace, across_channels=True).repeated == pytest.approx(0.6, abs=0.04)
