"""The ns-3 module, built as an outside project by the CMake that docs/ns3.md shows."""

import json
import re
import subprocess
import sys
from itertools import pairwise
from statistics import mean
from typing import NamedTuple

import pytest

from aoisched.client import Client
from tests.support.processes import ROOT, ServerProcess, free_port, need

pytestmark = pytest.mark.ns3

MODULE = ROOT / "client/ns3"
OURS = "--ns3::AoiMultiUserScheduler::"
CHOOSE = f"{OURS}ChooseUnits=true"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    cmake = need("cmake")
    need("grpc_cpp_plugin")
    project = tmp_path_factory.mktemp("outside")
    (project / "aoisched").symlink_to(ROOT)
    (project / "my-cell.cc").write_text((MODULE / "udp.cc").read_text())
    [lines] = re.findall(r"```cmake\n(.*?)```", (ROOT / "docs/ns3.md").read_text(), re.DOTALL)
    # In the same project, so that the module is compiled once.
    for source in MODULE / "cell.cc", ROOT / "tests/client/ns3/cells.cc":
        lines += f'add_executable({source.stem} "{source}")\n'
        lines += f"target_link_libraries({source.stem} PRIVATE aoisched::ns3)\n"
    (project / "CMakeLists.txt").write_text(lines)
    folder, strict = project / "build", "-DCMAKE_CXX_FLAGS=-Wall -Wextra -Werror"
    subprocess.check_call([cmake, "-S", project, "-B", folder, strict])
    subprocess.check_call([cmake, "--build", folder])
    (folder / "udp").symlink_to("my-cell")
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("server"), "--store", "memory") as running:
        yield running


@pytest.fixture
def run(built, server):
    def run(program, *options):
        command = [built / program, f"--server={server.address}", *options]
        return subprocess.run(command, capture_output=True, text=True, timeout=600)

    return run


class Station(NamedTuple):
    sent: float
    received: float
    traced: float
    contended: float
    mean_age: float
    last_age: float


class Cells(NamedTuple):
    stations: list[Station]
    other_bytes: int
    warnings: str


@pytest.fixture
def cells(run):
    def cells(*options, warns=False):
        done = run("cells", *options)
        assert done.returncode == 0, done.stderr
        assert warns or not done.stderr
        *lines, other = done.stdout.splitlines()
        stations = [Station(*map(float, line.split())) for line in lines]
        return Cells(stations, int(other), done.stderr)

    return cells


class Grant(NamedTuple):
    megahertz: int
    index: int
    mcs: int


@pytest.fixture
def triggers(run):
    """The grants that go on the air in 100 epochs, by the time of their trigger in ms."""

    def triggers(*options):
        done = run("cells", CHOOSE, "--triggers", "--seconds=0.2", "--period=1", *options)
        assert (done.returncode, done.stderr) == (0, "")
        return {
            float(time): [Grant(*map(int, grant.split(","))) for grant in grants]
            for time, *grants in map(str.split, done.stdout.splitlines())
        }

    return triggers


def ages(done):
    assert (done.returncode, done.stderr) == (0, "")
    return [float(line.split()[1]) for line in done.stdout.splitlines()]


def compare(built, *options):
    command = [sys.executable, MODULE / "compare.py", built / "cell", "--jobs=1", *options]
    return subprocess.run(command, capture_output=True, text=True)


def test_at_a_heavy_load_udp_is_as_fresh_as_a_sensor_and_beats_round_robin_and_edca(run):
    load = "--period=2", "--seconds=0.3"
    ours = mean(ages(run("udp", *load)))
    same_cell = "--metres=20", "--fading=false", "--samples=periodic", "--warm-up=0.3"
    assert ours == pytest.approx(mean(ages(run("cell", *same_cell, *load))), rel=0.15)
    fair = mean(ages(run("udp", "--scheduler=fair-round-robin", *load)))
    # A turn every 6 ms, a sample that is 1 ms old on average, and its time on the air.
    assert fair == pytest.approx(3 + 1 + 0.3, abs=0.4)
    assert ours <= fair < mean(ages(run("udp", "--scheduler=edca-newest", *load)))


def test_the_example_takes_the_options_that_the_guide_shows(run):
    [shown] = re.findall(r"build/my-cell (.*) \|", (ROOT / "docs/ns3.md").read_text())
    options = shown.replace("$scheduler", "aoisched").split()
    assert len(ages(run("my-cell", *options, "--stations=2", "--seconds=0.05"))) == 2


def test_the_comparison_beats_round_robin_keeps_true_books_and_reuses_its_runs(built, tmp_path):
    fair, ours = "round robin, polling all", "priced+link"
    options = ["--runs=1", "--seconds=0.8", "--case=periodic", "--case=interference"]
    options += [f"--row={fair}", f"--row={ours}", "--keep", tmp_path / "runs", "--out", tmp_path]
    first = compare(built, *options)
    assert "mean age, ms" in first.stdout, first.stderr
    found = json.loads((tmp_path / "ages.json").read_text())
    for case in "periodic", "interference":
        assert found["true"][ours][case] < found["true"][fair][case]
    booked = found["booked"][ours]["periodic"]
    assert booked == pytest.approx(found["true"][ours]["periodic"], rel=0.08)
    assert (tmp_path / "ages.png").read_bytes().startswith(b"\x89PNG")

    assert compare(built, *options).stdout == first.stdout
    assert len((tmp_path / "runs").read_text().splitlines()) == 4
    (tmp_path / "runs").write_text("[1]")
    assert "is not a file that --keep wrote" in compare(built, *options).stderr


def test_every_row_and_case_of_the_comparison_is_a_command_that_the_examples_take(run, monkeypatch):
    monkeypatch.syspath_prepend(MODULE)
    import cases

    pairs = [(row, "walking") for row in cases.CASES["walking"].rows]
    pairs += [(cases.PRICED, case) for case in cases.CELL_CASES if case != "mixed"]
    pairs += [(row, "mixed") for row in cases.CASES["mixed"].rows]
    pairs += [(row, "5 ms") for row in cases.CASES["5 ms"].rows]
    for row, case in pairs:
        command = cases.command(row, cases.CASES[case], seconds=0.09)
        assert len(ages(run(*command, "--stations=1"))) == 1, command


# The lowest and the highest subcarrier of each resource unit in 20 MHz, by its width in MHz.
SUBCARRIERS = {
    2: [
        *[(-121, -96), (-95, -70), (-68, -43), (-42, -17), (-16, 16)],
        *[(17, 42), (43, 68), (70, 95), (96, 121)],
    ],
    4: [(-121, -70), (-68, -17), (17, 68), (70, 121)],
    8: [(-122, -17), (17, 122)],
    20: [(-122, 122)],
}


@pytest.mark.parametrize("frame", [1, 10])
def test_chosen_units_of_several_sizes_never_overlap_and_fit_their_epochs(triggers, frame):
    sent = triggers("--stations=8", "--first-bytes=1400", f"{OURS}Frame={frame}")
    # Apart from those that a beacon delays, every epoch has its trigger.
    assert len(sent) >= 97
    assert any(len({grant.megahertz for grant in grants}) > 1 for grants in sent.values())
    for grants in sent.values():
        spans = sorted(SUBCARRIERS[grant.megahertz][grant.index - 1] for grant in grants)
        assert all(lower[1] < upper[0] for lower, upper in pairwise(spans)), grants


def test_a_longer_epoch_lets_a_weak_station_send_more_slowly(triggers):
    # Farther out, the answer to its ARP request would not reach it at the downlink's MCS.
    weak = "--stations=1", "--metres=35", "--bytes=400"

    def lowest_bits(epoch):
        """The least that a symbol carries, in proportion."""
        sent = triggers(*weak, f"{OURS}Epoch={epoch}").values()
        per_tone = 0.5, 1, 1.5, 2, 3, 4, 4.5, 5, 6, 6.67
        return min(per_tone[grant.mcs] * grant.megahertz for grants in sent for grant in grants)

    assert lowest_bits("2ms") < lowest_bits("600us")


def test_with_mixed_payloads_chosen_units_beat_the_best_equal_split(run):
    mixed = "--bytes=100,100,100,900", "--warm-up=0.2", "--seconds=0.3"
    split = run("cell", *mixed, "--mcs=5", f"{OURS}ResourceUnits=9")
    assert "longer than an Epoch" in split.stderr
    equal = mean(float(line.split()[1]) for line in split.stdout.splitlines())
    assert mean(ages(run("cell", *mixed, CHOOSE))) < equal


def test_with_small_payloads_chosen_units_match_the_settings_that_are_best_by_hand(run):
    by_hand = "--mcs=2", f"{OURS}ResourceUnits=9", f"{OURS}UlPsduSize=144"
    chosen, tuned = (mean(ages(run("cell", "--seconds=0.3", *o))) for o in ([CHOOSE], by_hand))
    assert chosen < 1.15 * tuned


def test_a_frame_that_fits_no_epoch_is_still_polled_and_the_user_is_told_once(cells):
    found = cells(CHOOSE, f"{OURS}Epoch=300us", "--stations=2", "--seconds=0.2", warns=True)
    assert found.warnings.count("does not fit an Epoch") == 1
    for station in found.stations:
        assert station.received > station.sent / 2


def test_a_station_that_weighs_more_is_kept_fresher(run):
    found = ages(run("cell", "--weights=1,9", "--fading=false", "--metres=10", "--seconds=0.2"))
    # The best intervals go by the square root of the weights.
    assert mean(found[0::2]) / mean(found[1::2]) == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize(
    "options",
    [
        ["--bytes=200"],
        ["--bytes=200", "--scheduler=fair-round-robin"],
        ["--bytes=1400", "--stations=4"],
        [CHOOSE, "--first-bytes=1400"],
        [CHOOSE, "--width=80"],
        ["--ipv6"],
        ["--fault=association"],
        ["--fault=agreement"],
    ],
    ids=" ".join,
)
def test_every_station_is_polled_and_the_probe_sees_what_the_server_gets(cells, options):
    for station in cells("--period=10", "--seconds=0.4", *options).stations:
        # Half a period, and a short wait for a poll.
        assert 5 < station.mean_age < 8
        assert not station.contended
        assert station.traced == station.received > station.sent / 2


def test_the_probe_gives_half_a_period_on_an_idle_medium(cells):
    [station] = cells("--scheduler=edca", "--stations=1", "--period=10").stations
    assert station.mean_age == pytest.approx(5.1, abs=0.05)


def test_only_the_newest_sample_is_sent_and_retries_leave_no_hole(cells):
    # Three samples for each poll, and far stations that lose many frames.
    found = cells("--stations=12", "--period=1", "--fading", "--metres=45", "--seconds=0.4")
    for station in found.stations:
        assert station.traced == station.received < station.sent / 2
        assert station.mean_age < 15


def test_other_traffic_loses_nothing_to_the_newest_only_queue(cells):
    assert cells("--bulk", "--stations=2").other_bytes == 20 * 100


def test_no_station_that_walks_away_is_lost_while_edca_still_hears_it(cells):
    walk = "--manager=ns3::IdealWifiManager", "--stations=8", "--metres=24", "--speed=50"
    walk += "--period=20", "--seconds=0.7"
    ours, edca = cells(*walk).stations, cells(*walk, "--scheduler=edca").stations
    assert edca[-1].last_age > 40, "the farthest has walked out of range"
    for polled, contending in zip(ours, edca, strict=True):
        assert polled.last_age <= max(contending.last_age, 20) + 20


def test_two_access_points_share_a_channel_and_a_server_with_the_defaults(cells, server):
    found = cells("--cells=2", "--stations=3", "--seconds=0.3")
    assert max(station.mean_age for station in found.stations) < 4.5
    with Client(server.address) as client:
        first, second = (
            {user.id for user in client.get_status(id).users} for id in ("ns3", "ns3-2")
        )
    assert len(first) == len(second) == 3
    assert not first & second


def test_the_scheduler_by_itself_learns_how_much_room_a_frame_needs(cells):
    found = cells("--helper=0", "--fault=unprepared", "--bytes=200", "--stations=2", warns=True)
    assert max(station.mean_age for station in found.stations) < 4.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--helper=0", "--seconds=0.3"], "Stations need MU EDCA"),
        (
            ["--helper=0", "--fault=idle"],
            "6 of its stations, such as 00:00:00:00:00:01, could never",
        ),
        (["--helper=0", "--fault=unprepared", "--fading", "--metres=45"], "Block Ack Request"),
        (["--fault=ssid"], "never associated"),
        (["--fault=idle"], "sent none"),
        (["--bytes=1400", "--period=2"], "longer than an Epoch"),
    ],
)
def test_a_cell_that_is_set_up_wrongly_is_told_why_once(cells, options, cause):
    assert cells(*options, warns=True).warnings.count(cause) == 1


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (["cells", "--fault=yans"], "needs a SpectrumWifiPhyHelper"),
        (["cells", "--fault=standard"], "needs wifi.SetStandard(WIFI_STANDARD_80211ax)"),
        (["cells", f"{OURS}Policy=best"], "best"),
        (["udp", "--scheduler=tdma"], "the scheduler must be aoisched, fair-round-robin"),
        (["cell", "--weights=1,,2"], "--weights must be numbers"),
        (["cell", "--bytes=100,0"], "--bytes must be whole numbers from 1 to 2296"),
        (["cell", "--weights=-1"], "a weight must be finite and not negative"),
    ],
)
def test_what_cannot_work_ends_with_its_cause(run, command, cause):
    done = run(*command)
    assert (done.returncode, done.stdout) == (1, "")
    [line] = done.stderr.splitlines()
    assert cause in line


def test_without_a_server_it_says_so_and_ends(run):
    nobody = f"127.0.0.1:{free_port()}"
    done = run("cells", f"--server={nobody}", f"{OURS}ServerTimeout=1s")
    assert done.returncode == 1
    assert f"no server answers at {nobody}. Start `aoisched serve`" in done.stderr
    assert "terminate" not in done.stderr
