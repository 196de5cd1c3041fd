"""Logs whose columns, counters and times disagree. The files are made up."""

import json
import random
import re
from pathlib import Path

import pytest

from aoisched.sim import InputError
from aoisched.sim.radios import mean_rates
from tests.support.logs import fates, read
from tests.support.processes import aoisched_here

LOGS = Path(__file__).with_name("logs")


def table(names, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [[names], *rows])


def advice(trace):
    """The notes that name an option, but for the one about a log without channels."""
    return " ".join(note for note in trace.notes if "--" in note and "No channel" not in note)


@pytest.mark.parametrize(
    ("line", "rate", "remark"),
    [
        ("downlink-events.jsonl", 20 / 39, "10 rows have no uplink of ChirpStack 3"),
        ("bad-fcs-ignored.csv", 0.75, "success=radiotap.flags.badfcs"),
        ("lost-rows-have-no-rssi.csv", 1, "10 rows have no value in 'rssi'. If such a row is a"),
        ("lost-rows-have-no-rssi.csv --column success=rssi", 0.75, "success=rssi"),
        ("summary-rows-at-end.csv", 1, "the look of a summary, so reading ends at line 10"),
        ("two-traffic-classes.csv", 1, "stream=wlan.qos.tid"),
        ("two-traffic-classes.csv --column stream=none", None, "counters seem to take turns"),
        ("shared-devaddr.csv", None, "so the losses are wrong for: 26AA0001"),
        ("outage-almost-a-wrap.csv", 100 / 345, "It wraps 1 time, at 8 bits."),
        ("seven-bit-counter.csv", 1, "pass --counter-bits 7"),
        ("seven-bit-counter.csv --counter-bits 7", 0.625, "It wraps 1 time, at 7 bits."),
        ("walks-out-of-range.csv", 1, "only a part of the log: walker"),
        ("walks-out-of-range.csv --silent-sender lost", (1 + 20 / 199) / 2, "adds 179 losses"),
        ("logger-down.csv", 0.1, "All senders fall silent together 1 time"),
        ("logger-down.csv --silent-log ignored", 1, "The 1,080 losses there are left out."),
        ("ack-bit-beside-frame-count.csv", 1, "it is LoRaWAN's header bit"),
        ("empty-chan-beside-frequency.csv", 1, "on channels 868.1, 868.3, 868.5"),
        ("channel-of-another-gateway.csv", 1, "2 users on channel 868100000;"),
        ("periodic-without-counter.csv --send-period 0.1", 0.8, "Its gaps are 8 losses"),
        ("periodic-without-counter.csv --send-period 100", None, "the median interval is 0.1."),
        ("periodic-without-counter.csv --send-period 0.05", None, "the median interval is 0.1."),
    ],
)
def test_a_log_gives_the_right_rate_or_says_what_to_pass(monkeypatch, line, rate, remark):
    monkeypatch.chdir(LOGS)
    shown = aoisched_here("trace", *line.split()).stdout
    assert remark in " ".join(shown.split())
    if rate:
        assert float(re.search(r"\nall +(\S+)", shown)[1]) == pytest.approx(rate, abs=0.001)


@pytest.mark.parametrize("seed", range(12))
def test_a_sound_log_gets_no_warning_and_its_true_losses(tmp_path, seed):
    rng, rows, truth = random.Random(seed), [], {}
    bits, is_periodic, rate = rng.choice([8, 12, 16]), seed % 2, rng.choice([0.5, 0.8, 0.99])
    for sender in "abcd":
        start, time = rng.randrange(2**bits), 0
        own = [True, *(rng.random() < rate for _ in range(598)), True]
        truth[sender, "1"] = "".join(str(int(fate)) for fate in own)
        for k, fate in enumerate(own):
            time += rng.uniform(0.95, 1.05) if is_periodic else rng.uniform(0, 2)
            extras = rng.randrange(-90, -70), rng.randrange(3), rng.choice("xy")
            rows += [(time, sender, (start + k) % 2**bits, *extras)] * fate
    trace = read(tmp_path, table("time,src,seq,rssi,hops,kind", sorted(rows)))
    assert (fates(trace), advice(trace)) == (truth, "")


@pytest.mark.parametrize("outage", [130, 245, 254, 255, 258, 300, 520, 1_000])
def test_the_times_of_a_periodic_sender_tell_how_many_wraps_an_outage_took(tmp_path, outage):
    rng, sent = random.Random(outage), [*range(60), *range(60 + outage, 120 + outage)]
    rows = [(k / 10 + rng.uniform(0, 0.005), "a", k % 256) for k in sent]
    assert (read(tmp_path, table("time,src,seq", rows)).rates == 0).sum() == outage


def test_a_silence_with_no_gap_in_the_counter_is_a_pause_and_gets_a_note(tmp_path):
    rows = [(k + 256 * (k >= 60), "a", k) for k in range(120)]
    trace = read(tmp_path, text := table("time,src,seq", rows))
    assert trace.rates.all()
    assert "taken to have paused" in advice(trace)
    assert (read(tmp_path, text, send_period=1).rates == 0).sum() == 256


def test_a_column_of_any_name_that_parts_two_counters_is_named(tmp_path):
    rows = [(2 * k + q, "a", 500 * q + k, q) for k in range(40) for q in (0, 1) if k != 7]
    text = table("time,src,seq,queue", rows)
    assert "for each value of 'queue' alone" in advice(read(tmp_path, text))
    trace = read(tmp_path, text, stream_column="queue")
    assert (fates(trace), advice(trace)) == ({("a", "1"): "1" * 14 + "00" + "1" * 64}, "")


def test_traffic_classes_that_share_one_counter_are_not_parted(tmp_path):
    trace = read(tmp_path, table("src,seq,tid", [("a", k, 6 * (k % 3 == 0)) for k in range(40)]))
    assert trace.rates.all()


@pytest.mark.parametrize(
    ("names", "row", "remark"),
    [
        ("src,seq,phy_err", lambda k: ("a", k, k % 5 == 0), "'phy_err' may mark failures"),
        ("src,ack,n_up", lambda k: ("a", k % 5 == 0, k), "'n_up' mostly rises by 1"),
        ("src,ack,n_up", lambda k: ("a", k % 5 == 0, k), "pass --column success=none"),
    ],
)
def test_an_unused_column_that_contradicts_the_reading_is_named(tmp_path, names, row, remark):
    assert remark in advice(read(tmp_path, table(names, map(row, range(40)))))


def test_one_senders_outage_is_no_silence_of_the_log(tmp_path):
    rows = [(k, who, k + 99 * n) for k in range(200) for n, who in enumerate("ab")]
    text = table("time,src,seq", [row for row in rows if row[1] == "a" or not 50 <= row[0] < 150])
    trace = read(tmp_path, text, silent_log="ignored")
    assert (mean_rates(trace).tolist(), advice(trace)) == ([[1, 0.5]], "")


@pytest.mark.parametrize(
    "footer",
    ["Mean,,-80,2.5\n", "\n--- statistics ---\npackets: 3\n", "Total,3\nLost,1\n", "min,a,-80,1\n"],
)
def test_a_summary_ends_a_table_but_cannot_stand_within_it(tmp_path, footer):
    rows = "1,a,-80,1\n2,a,-80,2\n4,a,-80,4\n"
    assert fates(read(tmp_path, "time,src,rssi,seq\n" + rows + footer)) == {("a", "1"): "1101"}
    with pytest.raises(InputError, match=r"line \d"):
        read(tmp_path, "time,src,rssi,seq\n" + rows + footer + "5,a,-80,5\n")


def test_a_row_of_units_does_not_hide_a_summary(tmp_path):
    text = "time,src,rssi,seq\n,,-,-\n1,a,-80,1\n3,a,-80,3\nMean,-80\n"
    assert fates(read(tmp_path, text)) == {("a", "1"): "101"}


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!"])
def test_a_spreadsheets_error_at_the_start_of_a_row_is_no_comment(tmp_path, error):
    text = f"rssi,src,seq\n-80,a,1\n{error},a,2\n#moved!\n-80,a,3\n"
    assert fates(read(tmp_path, text)) == {("a", "1"): "111"}


def test_only_an_absent_frame_counter_is_zero(tmp_path):
    events = [{"devEui": "a", "frequency": 868, "fCnt": count} for count in ("n/a", 5, 6)]
    trace = read(tmp_path, "\n".join(map(json.dumps, events)))
    assert fates(trace) == {("a", "868"): "11"}
    assert "1 row has no counter; such a row is skipped." in trace.notes


def test_a_format_that_only_resembles_a_network_servers_is_read_by_its_named_counter(tmp_path):
    events = [{"devEUI": "a", "txInfo": {"frequency": 868}, "n": count} for count in (1, 3)]
    trace = read(tmp_path, "\n".join(map(json.dumps, events)), counter_column="n")
    assert fates(trace) == {("a", "868"): "101"}


def things_stack(count):
    device = {"end_device_ids": {"device_id": "meter"}, "received_at": 1.7e9 + count}
    radio = {"rx_metadata": [{"gateway_ids": {"gateway_id": "roof"}, "rssi": -90 - count}]}
    uplink = radio | {"settings": {"frequency": "868100000"}} | ({"f_cnt": count} if count else {})
    others = [{kind: {"f_cnt": count + 1}} for kind in ("downlink_sent", "downlink_ack")]
    others += [{"uplink_message": uplink | {"f_cnt": count + 1}, "simulated": True}]
    return [{"result": device | each} for each in (*others, {"uplink_message": uplink})]


def chirpstack_4(count):
    device = {"time": 1.7e9 + count, "deviceInfo": {"devEui": "meter"}}
    radio = {"rxInfo": [{"gatewayId": "roof", "rssi": -90 - count}]}
    uplink = radio | {"txInfo": {"frequency": 868100000}} | ({"fCnt": count} if count else {})
    txack = {"fCntDown": count + 1, "gatewayId": "roof", "txInfo": {"frequency": 869525000}}
    return [device | each for each in (txack, {"acknowledged": True, "fCntDown": 1}, uplink)]


def chirpstack_3(count):
    radio = {"rxInfo": [{"gatewayID": "roof", "rssi": -90 - count}]}
    join = radio | {"txInfo": {"frequency": 868100000}}
    txack = {"fCnt": count + 1, "gatewayID": "roof", "txInfo": {"frequency": 869525000}}
    ack, error = ({"fCnt": count + 1, key: "x"} for key in ("acknowledged", "error"))
    events = join, txack, ack, error, join | {"fCnt": count}
    return [{"publishedAt": 1.7e9 + count, "devEUI": "meter"} | each for each in events]


@pytest.mark.parametrize("events_of", [things_stack, chirpstack_4, chirpstack_3])
def test_only_a_network_servers_uplinks_are_packets(tmp_path, events_of):
    lines = [json.dumps(event) + "\n" for count in (0, 2, 5) for event in events_of(count)]
    trace = read(tmp_path, "".join(lines))
    assert (trace.node, fates(trace)) == ("roof", {("meter", "868100000"): "101001"})
    assert trace.signals[trace.rates > 0].tolist() == [-90, -92, -95]
    with pytest.raises(InputError, match=r"none of these events of .* is an uplink"):
        read(tmp_path, lines[0])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (b'MATLAB 5.0 MAT-file, Platform: GLNXA64\0\x01IM\x0f{"\xff', {}, "a MATLAB file; save"),
        (b'\x07\x07\0\0\xff\xfe{"\x81\n', {}, "is not text; save or export it as CSV"),
        ("time,src\n1,a\n", {}, "give that with --send-period"),
        ("src,rssi\na,-70\n", {"send_period": 1}, "--send-period needs a time"),
        ("time,src\n1,a\n9e9,a\n", {"send_period": 1}, "past the limit of 20,000,000 losses"),
        ("time,src\n1,a\n9e99,a\n", {"send_period": 1}, "its times do not fit --send-period"),
    ],
    ids=range(6),
)
def test_a_refusal_says_what_to_do(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **keys)
