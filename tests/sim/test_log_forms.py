"""The forms in which gateways, testbeds and spreadsheets write logs. The files are made up."""

import json
import random
import re
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import pytest

from aoisched.sim import InputError, load_scenario
from aoisched.sim.radios import mean_rates
from aoisched.sim.traces.times import moment
from tests.support.logs import fates, read
from tests.support.processes import aoisched_here

LOGS = Path(__file__).with_name("logs")


@pytest.mark.parametrize(
    ("line", "rate", "remark"),
    [
        ("arrivals.csv", 0.3, "channel=channel, counter=seq, signal=rssi. Ignored: none."),
        ("arrivals-with-ones.csv", 0.3, "Its gaps are 7 losses"),
        ("arrivals-with-ones.csv --column counter=none", 1, "No packet is lost"),
        ("arrivals-with-crc.csv", 0.2, "counter=seq, success=success"),
        ("lost-without-channel.csv", 0.25, "The channel of 3 packets is unknown"),
        ("ack-bit.csv", 1, "counter=fcnt. Ignored: ack."),
        ("ack-bit.csv", 1, "'ack' is not taken for the success, as it is LoRaWAN's header bit"),
        ("ack-bit.csv --column success=ACK", 0.25, "success=ack. Ignored: none."),
        ("result-code.csv", 0.25, "If it means OK, pass --success-value 0."),
        ("result-code.csv --success-value 0", 0.75, "success=result (where it is '0')"),
        ("two-gateways.csv", 1, "node gw1"),
        ("two-gateways.csv --column receiver=none", 0.5, "Ignored: rx."),
        ("epoch-and-slot.csv", 0.5, "in the order of the file"),
        ("unmeasured-link.csv", 1, "2 of 4 links were never measured: a on 12, b on 11."),
        ("no-channel.csv", 0.5, "No channel is named"),
        ("no-channel.csv --channels 11-14", 0.5, "channels 11-14"),
        ("ack-nack.csv", 0.5, ""),
        ("clock-time.csv", 0.5, "12:00:01 to 12:00:02"),
        ("day-first.csv", 0.5, "2024-01-23 10:00 to 2024-01-24 10:00"),
        ("short-rows.csv", 0.5, ""),
        ("usual-names.csv", 0.5, "sender=device_id, channel=Frequency (MHz), success=status"),
        ("semicolons.k7", 0.5, ""),
        ("lines.ndjson", 0.5, ""),
        ("spaces.txt", 0.5, ""),
        ("letter-case.csv", 0.75, "kept apart: 'Pump' and 'pump'"),
        ("things-stack.jsonl", 0.625, "result.uplink_message.decoded_payload.*"),
        ("chirpstack.jsonl", 0.625, "sender=deviceInfo.devEui, receiver=rxInfo.gatewayId"),
        ("tshark.csv", 0.6, "It wraps 1 time, at 12 bits."),
        ("testbed.csv --column receiver=mac", 0.75, "It restarts or jumps 1 time."),
    ],
)
def test_a_log_gives_its_rate_and_trace_warns_as_compare_does(monkeypatch, line, rate, remark):
    monkeypatch.chdir(LOGS)
    shown = aoisched_here("trace", *line.split()).stdout
    assert float(re.search(r"\nall +(\S+)", shown)[1]) == rate
    assert remark in " ".join(shown.split())
    if " " not in line:
        _, *warnings = load_scenario(trace=line).notes
        assert all(warning in " ".join(shown.split()) for warning in warnings)


@pytest.mark.parametrize("name", ["things-stack.jsonl", "chirpstack.jsonl"])
@pytest.mark.parametrize(
    "save",
    [
        lambda events: "".join(f"{json.dumps(event)}\r\n\r\n" for event in events[::-1]),
        lambda events: "".join(f"app/1/event/up {json.dumps(event)}\n" for event in events),
        lambda events: "".join(f"{json.dumps(event)}\n" for event in events) + '{"time": "20',
        lambda events: json.dumps(events),
        lambda events: json.dumps([{"pad": "x" * 30_000} | event for event in events], indent=2),
    ],
    ids=["newest-first", "mqtt", "cut-off", "array", "indented-and-long"],
)
def test_a_network_servers_events_are_read_however_they_were_saved(tmp_path, name, save):
    events = [json.loads(line) for line in (LOGS / name).read_text().splitlines()]
    trace = read(tmp_path, save(events))
    # Frame 2 reached only the other gateway, which tells its channel. Frames 5 and 6 reached none.
    assert (trace.node, [*fates(trace).values()]) == ("roof", ["1010", "1101"])
    assert [*fates(read(tmp_path, save(events), node="mast")).values()] == ["0100", "1000"]
    assert [*fates(read(tmp_path, save(events), receiver_column="none")).values()] == [
        "1110",
        "1101",
    ]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,time,src,ok\n2026-03-02,00:01,a,0\n2026-03-01,23:00,a,1\n2026-03-01,9:00,a,1", {}),
        ("time,src,ok\n23:59:58,a,1\n23:59:59,a,1\n00:00:01,a,0\n", {}),
        ("time,src,ok\n00:00:01,a,0\n23:59:59,a,1\n23:59:58,a,1\n23:59:57,b,1\n", {}),
        ("time,src,ok\n02/01/2026,a,1\n01/02/2026,a,0\n13/01/2026,a,1\n", {}),
        ("time,src,ok\n02/01/2026,a,0\n01/02/2026,a,1\n01/13/2026,a,1\n", {}),
        ("time,src,ok\n2/1/26,a,1\n1/2/26,a,0\n3/1/26,a,1\n", {"date_order": "dmy"}),
        ("# time\tsrc  ok\n2026-03-01 10:03 a 0\n2026-03-01 10:01\ta 1 \n2026-03-01 10:02 a 1", {}),
        ("Packets received from gateway\nnode;lost\na;0\na;0\na;1\n", {}),
        ("slot,src,ok\n7,a,1\n7,a,1\n3,a,0\n", {}),
        ("src,ok,channel\na,1,11\na,1\na,0\n", {}),
        ("src,error\na,\na,none\na,BUSY\n", {"success_column": 2, "success_value": ["", "none"]}),
        ("5 a -70\n6 a -71\n", {"sender_column": 2, "counter_column": 1, "want": "11"}),
        ("seq,rssi\n1,-70\n3,-71\n", {"sender_column": "none", "want": "101"}),
        ("src;seq;ok\na;1.201;1\na;1 202;1\na;1,204;1\n", {"want": "1101"}),
        ("src,seq,ok\na,0,1\na,0,1\na,0,0\n", {}),
        ("src,seq,ack\na,1,1\na,2,1\na,3,0\n", {}),
        ("src,seq,status\na,1,idle\na,3,busy\n", {"want": "101"}),
        ("src,ok,rx\na,1,0.11\na,1,0.25\na,0,\n", {}),
        ('src,ok,payload\na,1,"{""x"": 1}"\na,1,{}\na,0,\n', {}),
        ('{"all": [{"src": "a", "ok": true}, {"src": "a", "ok": 1}, {"src":"a","ok":false}]}', {}),
    ],
    ids=range(20),
)  # fmt: skip
def test_other_forms_of_a_log(tmp_path, text, keys):
    keys = dict(keys)
    wanted = keys.pop("want", "110")
    assert next(iter(fates(read(tmp_path, text, **keys)).values())) == wanted


def test_a_clock_that_restarts_reorders_nothing(tmp_path):
    rows = [f"{millis},a,{ok}\n" for ok in (1, 0) for millis in range(10, 60, 10)]
    trace = read(tmp_path, "time,src,ok\n" + "".join(rows))
    assert (fates(trace), trace.summary[-21:]) == (
        {("a", "1"): "1111100000"},
        "the order of the file",
    )
    assert fates(read(tmp_path, (LOGS / "epoch-and-slot.csv").read_text())) == {("a", "11"): "1100"}


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-13T14:05:06.5Z",
        "2026-03-13 15:05:06,500+0100",
        "2026/3/13 14:05:06.5 UTC",
        "2026-03-13 09:05:06.5 -0500 EST",
        "2026.03.13_14.05.06.5",
        "13.03.2026, 14:05:06,5",
        "13-Mar-26 2:05:06.5 PM",
        "Fri, 13 March 2026 14:05:06.5 GMT",
        "Mar 13, 2026 14:05:06.500000000 CET",
    ],
)
def test_a_date_is_read_in_its_usual_spellings(text):
    assert moment(text)[0] == datetime(2026, 3, 13, 14, 5, 6, 500_000, UTC).timestamp()


@pytest.mark.parametrize(
    "text", ["1,234,567.5", "1.234.567,5", "1\xa0234\xa0567,5", "1'234'567.5", "1234567,5"]
)
def test_a_time_may_have_its_thousands_grouped(text):
    assert moment(text) == (1_234_567.5, "number")


def test_a_consoles_colours_and_padding_make_no_other_sender(tmp_path):
    text = "src,ok\npump,1\n\x1b[0;32mpump,0\x1b[0m\npump\0\0,1\n"
    assert fates(read(tmp_path, text)) == {("pump", "1"): "101"}


def test_two_spellings_of_one_name_get_a_note(tmp_path):
    notes = read(tmp_path, "src,ok\nt\u00fcr,1\ntu\u0308r,0\ntu\u0308r,1\n").notes
    assert r"kept apart: 't\xfcr' and 'tu\u0308r'." in notes[0]


def test_a_link_that_was_never_measured_can_borrow_its_users_packets(tmp_path):
    text = "src,ch,ok\na,11,1\na,12,0\nb,12,1\nb,12,0\nc,13,1\nc,11,0\nc,12,1\n"
    assert mean_rates(read(tmp_path, text)).T.tolist() == [[1, 0, 0], [0, 0.5, 0], [0, 1, 1]]
    trace = read(tmp_path, text, unmeasured="borrowed")
    assert mean_rates(trace).T.tolist() == [[1, 0, 0.5], [0.5, 0.5, 0.5], [0, 1, 1]]
    assert trace.packet_counts().sum() == 7


def test_options_replace_single_keys_of_a_scenario(tmp_path):
    (tmp_path / "a.csv").write_text("who,code,other\na,0,0\na,0,7\na,5,7\na,0,7\n")
    (path := tmp_path / "s.toml").write_text(
        '[trace]\nfile = "a.csv"\nholding_costs = [1, 2]\n'
        'sender_column = "who"\nsuccess_column = "code"\nsuccess_value = 0'
    )
    assert mean_rates(load_scenario(path).trace) == 0.75
    options = "--epochs", 4, "--repeats", 1, "--jobs", 1, "--no-plot", "-p", "round-robin"
    done = aoisched_here("compare", path, "--column", "success=other", *options)
    assert "sender=who, success=other (where it is '0'). Ignored: code." in done.stderr
    assert "ROLE is one of time," in aoisched_here("trace", path, "--column", "who").stderr


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ((LOGS / "cp1252.csv").read_bytes(), {}, "line 2: 'p\ufffdmp' is not valid UTF-8; save"),
        (b"\xd4\xc3\xb2\xa1\x02\x00", {}, "a packet capture"),
        ("time,src,rssi\n1,a,-70\n", {}, "Arrivals alone do not tell what was lost"),
        ("time,imei,seq\n1,a,1\n", {}, "lack a sender; it has time, imei, seq."),
        ("1,a,11,ok\n2,a,11,ok\n", {}, "no line has known names"),
        ("src,ok\na,1\n", {"counter_column": "n"}, "there is no column 'n'; it has src, ok"),
        ("src,result\na,0\n", {}, "pass --success-value"),
        ("src,status\na,sent\n", {}, "line 2: success is 'sent'"),
        ("src,seq\na,1\n", {"success_value": 0}, "--success-value needs a column"),
        ("src,seq\na,999\na,1.000\n", {}, "line 3: the counter is '1.000'"),
        ("src,seq\na,300\n", {"counter_bits": 8}, "reaches 300, which is past 8 bits"),
        ("time,src,ok\n01/02/2026,a,1\n", {}, "pass --date-order"),
        ("time,src,ok\n13/02/2026,a,1\n02/14/2026,a,1\n", {}, "line 3: '02/14/2026' is not a date"),
        ("time,src,ok\n12:00,a,1\n7,a,1\n", {}, "a mix of numbers and times of day"),
        ('{"src":"a","ok":1}\n{"src":"a",ok:1}\n{}\n', {}, "line 2: the object that starts here"),
        ('{"src":"a","ok":1}\n\n{"src":"a","ok":2}\n', {}, "line 3: success is '2'"),
        ('{"src":"\\ud800","ok":1}\n', {}, "is not a name"),
        ('{"rows":[' + '{"src":"a","ok":1},' * 150_000, {}, "past the limit of 1 MiB"),
    ],
    ids=range(18),
)
def test_a_refusal_names_the_real_cause_and_the_way_out(tmp_path, text, keys, message):
    with pytest.raises(InputError) as refused:
        read(tmp_path, text, **keys)
    assert message in str(refused.value)


def test_a_workbook_is_to_be_saved_as_csv(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "log.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
    assert "save it as CSV" in aoisched_here("trace", path).stderr


@pytest.mark.parametrize("name", ["chirpstack.jsonl", "tshark.csv", "testbed.csv"])
def test_a_mangled_log_is_read_or_refused_with_a_message(tmp_path, name):
    rng, refused = random.Random(0), 0
    for _ in range(100):
        mangled = bytearray((LOGS / name).read_bytes())
        at = rng.randrange(len(mangled))
        pieces = b"", b",", b"\n", b'"', b"{", b"[", b"\0", b"7", b"9" * 12
        mangled[at : at + rng.randrange(4)] = rng.choice(pieces)
        try:
            assert 0 < mean_rates(read(tmp_path, bytes(mangled))).max() <= 1
        except InputError:
            refused += 1
    assert 0 < refused < 100
