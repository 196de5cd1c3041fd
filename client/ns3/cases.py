"""What `compare.py` compares: its rows, its cases, and the command line of each pair."""

from typing import NamedTuple

FAIR, STOCK = "round robin, polling all", "ns-3's round robin"
EDCA, EDCA_NEWEST = "EDCA", "EDCA, queue of one"
DEFAULT, PRICED, PLANNED = "idx-v-r", "priced+link", "priced+link, planned"
FAIR_TUNED, PRICED_TUNED = "round robin, 9 units", "priced+link, 9 units"
CHOSEN, CHOSEN_PLANNED = "priced+link, chosen units", "priced+link, chosen, planned"
SENSOR = "priced+link, Sensor"

STATIONS = 24
PERIODS_MS = 20, 10, 5, 3, 2

_OURS = "--ns3::AoiMultiUserScheduler::"


def _split(units: int, mcs: int) -> tuple[str, ...]:
    """Equal units, with no more time than a sample of 100 bytes needs, unless it is larger."""
    return f"--mcs={mcs}", f"{_OURS}ResourceUnits={units}", f"{_OURS}UlPsduSize=144"


_TUNED = _split(9, mcs=2)
_SCHEDULERS = {
    CHOSEN: ("--choose-units=1",),
    CHOSEN_PLANNED: ("--choose-units=1", "--frame=10"),
    FAIR: ("--scheduler=fair-round-robin",),
    STOCK: ("--scheduler=round-robin",),
    DEFAULT: ("--policy=idx-v-r", "--estimator=channel"),
    PRICED: (),
    PLANNED: ("--frame=10",),
    EDCA: ("--scheduler=edca",),
    EDCA_NEWEST: ("--scheduler=edca-newest",),
    FAIR_TUNED: ("--scheduler=fair-round-robin", *_TUNED),
    PRICED_TUNED: _TUNED,
}
# With mixed payloads, each of the others has the best settings of those tried.
_MIXED_SCHEDULERS = {
    CHOSEN: _SCHEDULERS[CHOSEN],
    CHOSEN_PLANNED: _SCHEDULERS[CHOSEN_PLANNED],
    EDCA_NEWEST: (*_SCHEDULERS[EDCA_NEWEST], "--mcs=2", "--samples=periodic", "--period=12"),
    FAIR_TUNED: (*_SCHEDULERS[FAIR], *_split(9, mcs=5)),
    PRICED_TUNED: _split(9, mcs=5),
    "priced+link, 4 units": _split(4, mcs=5),
    "priced+link, 2 units": _split(2, mcs=3),
    "priced+link, 1 unit": _split(1, mcs=1),
}
# The best of those tried. At the polled stations' MCS 5 the far ones would go unheard, and stations
# that sampled whenever they could send would only collide.
_EDCA_RATE, _EDCA_PACE = "--mcs=1", ("--samples=periodic", "--period=8")
_DEAR = EDCA, EDCA_NEWEST, FAIR_TUNED, PRICED_TUNED, CHOSEN, CHOSEN_PLANNED
_UDP_CELL = "--metres=20", "--fading=false", "--samples=periodic", "--warm-up=0.3"


class Case(NamedTuple):
    options: tuple[str, ...] = ()
    rows: tuple[str, ...] = tuple(_SCHEDULERS)
    weights: tuple[int, ...] = (1,)
    """Of the stations' ages, repeated over them."""
    is_udp: bool = False
    is_mixed: bool = False
    runs: int = 3


CELL_CASES = {
    "fresh": Case(),
    "periodic": Case(("--samples=periodic",)),
    "poisson": Case(("--samples=poisson",)),
    "interference": Case(("--interference",)),
    "walking": Case(("--doppler=10",), runs=5),
    "weighted": Case(weights=(1, 1, 1, 10)),
    "mixed": Case(("--bytes=100,100,100,900",), tuple(_MIXED_SCHEDULERS), is_mixed=True),
    "walking-5": Case(("--doppler=5",), (FAIR, DEFAULT, PRICED), runs=5),
    "walking-20": Case(("--doppler=20",), (FAIR, DEFAULT, PRICED), runs=5),
}
LOAD_CASES = {
    f"{period} ms": Case(
        (f"--period={period}",), (EDCA, EDCA_NEWEST, FAIR, PRICED, SENSOR, CHOSEN), is_udp=True
    )
    for period in PERIODS_MS
}
CASES = CELL_CASES | LOAD_CASES
ROWS = [*_SCHEDULERS | _MIXED_SCHEDULERS, SENSOR]


def uses_server(row: str) -> bool:
    return row not in (FAIR, STOCK, EDCA, EDCA_NEWEST, FAIR_TUNED)


def command(row: str, case: Case, seconds: float) -> list[str]:
    """The example's name and its options. Pairs that get the same command share their runs."""
    # These take up to three times as long to simulate.
    is_dear = case.is_udp or case.is_mixed or row in _DEAR
    length = f"--seconds={seconds / 3 if is_dear else seconds:g}"
    if case.is_mixed:
        return ["cell", *_MIXED_SCHEDULERS[row], *case.options, length]
    if row == SENSOR:
        return ["cell", *_UDP_CELL, *case.options, length]
    if case.is_udp:
        return ["udp", *_SCHEDULERS[row], *case.options, length]
    is_on_demand = not any(option.startswith("--samples") for option in case.options)
    # The two differ only over a station that reports an empty buffer.
    options = [*_SCHEDULERS[FAIR if row == STOCK and is_on_demand else row], *case.options]
    if row in (EDCA, EDCA_NEWEST):
        options += [_EDCA_RATE, *(_EDCA_PACE if is_on_demand else ())]
    if uses_server(row) and len(case.weights) > 1:
        options.append("--weights=" + ",".join(map(str, case.weights)))
    return ["cell", *options, length]
