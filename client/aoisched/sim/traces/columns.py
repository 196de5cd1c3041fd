"""Gives each column its role: as the user says, or else by its name and its values."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

from aoisched.sim.files import shown
from aoisched.sim.traces import cells, times
from aoisched.sim.traces.reading import NO_COLUMN, ROLES, Reading

_ADDRESSEES = "dst destination dest to dstaddr dstid dst16 dst64 ra da"
_SLOTS = "asn slot epoch"
STATUS_CODES = "result status crcstatus crc"
_FAILURES = "lost dropped failed badfcs fcsbad fcserr fcserror badcrc crcerr crcerror"
_FRAME_COUNTERS = "fcnt fcntup framecountup framecounterup fcountup uplinkcounter"
_NAMES = {
    role: names.split()
    for role, names in {
        "time": "datetime time timestamp times timems receivedat publishedat rxtime timeepoch "
        f"timerelative unixtime millis ts t date {_SLOTS}",
        "sender": "src sender source from node nodeid user station mote deviceid deveui deviceeui "
        "devid device devicename devaddr deviceaddress srcaddr srcid srcmac sourceid sourcemac "
        "senderid moteid sensorid userid transmitter txid txnode ta sa src16 src64 tx",
        "receiver": "dst receiver destination dest to gateway gatewayid gatewayeui gw gwid "
        f"receiverid rxid rxnode {_ADDRESSEES} rx",
        "channel": "channel ch chan frequency freq channelid channelfreq",
        "counter": f"{_FRAME_COUNTERS} framecounter framecount seq seqno seqnum seqnr "
        "seqnumber sequence sequenceno sequencenumber packetcounter pkctr dsn counter",
        "success": f"success delivered received ok acked ack crcok {STATUS_CODES} {_FAILURES}",
        "stream": "tid qostid qospriority",
        "signal": "rssi rssidbm rss dbmantsignal signaldbm signal signalstrength rsrp snr snrdb "
        "lorasnr lsnr sinr lqi",
        "pdr": "pdr",
    }.items()
}
_UNIT = re.compile(r"\(.*\)|\[.*\]|(?<=.)[ _](s|ms|us|ns|sec|seconds|utc|[km]?hz|dbm?)\s*$")
# What a sensor measured or where it stands says nothing of the radio, whatever its fields' names.
# Nor does a downlink, and one entry of a flattened list does not speak for the others.
_FOREIGN = re.compile(
    r"(^|\.)(decoded_?payload|normalized_payload|object|locations?|tags|attributes|\d+"
    r"|downlink_\w+)\.|\[\d+\]"
)
_MOST_LISTED = 60


class Columns:
    def __init__(
        self,
        names: Sequence[str],
        reading: Reading,
        sample: Sequence[Sequence[str]] = (),
        in_lists: Collection[int] = (),
    ) -> None:
        """`sample` has the first rows. `in_lists` are the fields that lie in a list of JSON."""
        self.names, self.reading = names, reading
        self.sample, self._in_lists = sample, in_lists
        self._keys = [_keys(name) for name in names]
        self._chosen = reading.chosen_columns()
        self.places: dict[str, int] = {}
        """The position of each role's column. "date" is the day that goes with a time of day."""
        self.declined = {role for role, name in self._chosen.items() if name.lower() in NO_COLUMN}
        self.unfound: list[str] = []
        self.rejected: dict[str, int] = {}
        """By role: a column whose name fits, but whose values do not."""
        for role, name in self._chosen.items():
            if role in self.declined:
                continue
            if (place := self._find(name)) is None:
                self.unfound.append(name)
            else:
                self.places[role] = place
        self._guess_all()

    def is_named(self, role: str, keys: str) -> bool:
        return role in self.places and self._has_key(self.places[role], keys)

    @property
    def counts_slots(self) -> bool:
        return self.is_named("time", _SLOTS)

    @property
    def is_lorawan(self) -> bool:
        return self.is_named("counter", _FRAME_COUNTERS)

    @property
    def receivers_overhear(self) -> bool:
        """Whether the receivers are gateways, which hear the same frames, and not addressees."""
        return "receiver" in self.places and not self.is_named("receiver", _ADDRESSEES)

    @property
    def fault(self) -> str:
        """Why these columns cannot be read, if they cannot."""
        has = f"it has {cells.some([*self.names], _MOST_LISTED)}"
        if self.unfound:
            return f"there is no column {shown(self.unfound[0])}; {has}"
        if "pdr" in self.places and {"success", "counter"} & set(self.places):
            return "a table has either a pdr, or a success or counter"
        if "sender" not in self.places and "sender" not in self._chosen:
            return (
                f"the columns lack a sender; {has}. Name it with --column sender=NAME, "
                "or pass --column sender=none if there is only one"
            )
        if self.reading.send_period:
            if "time" not in self.places or {"pdr", "counter"} & set(self.places):
                return f"--send-period needs a time, and neither a counter nor a pdr; {has}"
        elif not {"pdr", "success", "counter"} & set(self.places):
            return (
                f"the columns lack pdr or success, or a counter whose gaps are the losses; {has}. "
                "Name one, as in --column counter=NAME. Arrivals alone do not tell what was lost, "
                "unless they were sent at a fixed interval: then give that with --send-period"
            )
        if self.reading.success_value and "success" not in self.places:
            return f"--success-value needs a column; name it with --column success=NAME; {has}"
        return ""

    def rate_reader(self) -> Callable[[str], float | None]:
        if "pdr" in self.places:
            return cells.rate
        if "success" not in self.places:
            return lambda _: 1.0
        values = self._success_values()
        if self.places["success"] == self.places.get("signal") and not values:
            return lambda text: float(not math.isnan(cells.signal(text)))
        return cells.outcome_among(values) if values else cells.outcome

    def __str__(self) -> str:
        roles = [role for role in ("date", *ROLES) if role in self.places]
        used = {role: f"{role}={cells.some([self.names[self.places[role]]])}" for role in roles}
        if values := self._success_values():
            used["success"] += f" (where it is {' or '.join(map(shown, values))})"
        ignored = cells.some(self._ignored(), _MOST_LISTED) or "none"
        return f"Columns used: {', '.join(used.values())}. Ignored: {ignored}."

    def unused(self) -> list[int]:
        """The columns without a role that might still describe the radio."""
        return [
            place
            for place, name in enumerate(self.names)
            if place not in self.places.values() and not _FOREIGN.search(name.lower())
        ]

    def cells_of(self, place: int | None) -> list[str]:
        """A column's cells in the sample. Those of no column are empty."""
        return [
            r[place].strip() if place is not None and place < len(r) else "" for r in self.sample
        ]

    def successors(self, counter: int, split: int | None = None) -> int:
        """Counts the sample's packets whose counter is 1 above that of their sender's last row.

        With `split`, that is the last row with the same value in that column.
        """
        owners = self.places.get("sender"), self.places.get("receiver"), split
        previous: dict[tuple[str, ...], int] = {}
        found = set()
        for text, *owner in zip(*map(self.cells_of, (counter, *owners)), strict=True):
            with suppress(ValueError):
                if (value := cells.counter(text)) != cells.NO_COUNTER:
                    if previous.get(tuple(owner)) == value - 1:
                        found.add((owner[0], value))
                    previous[tuple(owner)] = value
        return len(found)

    def _success_values(self) -> list[str]:
        if not self.reading.success_value and self.is_named("success", _FAILURES):
            return ["0", "false", "no"]
        return self.reading.success_value or []

    def _ignored(self) -> list[str]:
        """Lists the unused columns. A nested object with no used field is listed once."""
        used = [self.names[place] for place in self.places.values()]
        branches = defaultdict(list)
        for place, name in enumerate(self.names):
            if name.strip() and place not in self.places.values():
                stems = (name[: dot.end()] for dot in re.finditer(r"\.", name))
                unused = (stem for stem in stems if not any(u.startswith(stem) for u in used))
                branches[next(unused, place)].append(name.strip())
        return [own[0] if len(own) == 1 else f"{stem}*" for stem, own in branches.items()]

    def _find(self, name: str) -> int | None:
        exact = [place for place, own in enumerate(self.names) if own.strip() == name]
        alike = sorted(self._called(_keys(name)[0]), key=lambda place: len(self._keys[place]))
        numbered = [place for place in range(len(self.names)) if name == str(place + 1)]
        return next(iter(exact or alike or numbered), None)

    def _called(self, keys: str) -> list[int]:
        return [place for place in range(len(self.names)) if self._has_key(place, keys)]

    def _has_key(self, place: int, keys: str) -> bool:
        return not set(keys.split()).isdisjoint(self._keys[place])

    def _guess_all(self) -> None:
        places = self.places
        for role in ("sender", "receiver", "channel", "time"):
            self._guess(role)
        is_periodic = bool(self.reading.send_period)
        if not ({"success", "counter"} & set(places) or is_periodic):
            self._guess("pdr")
        if "pdr" not in places:
            if not is_periodic:
                self._guess("counter")
            self._guess("success")
            self._guess("signal")
        # With nothing else to go by, it is best to say which value is wrong.
        for role in ("success", "counter"):
            if not ({"pdr", "success", "counter"} & set(places) or is_periodic):
                self._guess(role, must_fit=False)
        if "counter" in places:
            self._guess("stream")
        clocks = self._values(places["time"]) if "time" in places else []
        if clocks and times.is_clock(clocks[0]) and (dates := self._called("date")):
            places["date"] = dates[0]
            if dates[0] == places["time"]:
                del places["date"]

    def _guess(self, role: str, *, must_fit: bool = True) -> None:
        if role in self._chosen:
            return
        # A list has an entry for each gateway, unless it is a list of whole packets.
        may_list = role in ("sender", "receiver") or self.places.get("sender") in self._in_lists
        # A signal strength lies in the same list as the gateway that measured it.
        must_list = role == "signal" and self.places.get("receiver") in self._in_lists
        # The outcome may be that a row has a signal strength.
        taken = {p for own, p in self.places.items() if (own, role) != ("success", "signal")}
        # Nested times are those of single steps on the way, and not all messages have them.
        rank, by_depth = _NAMES[role].index, role == "time"
        found = sorted(
            (place in self._in_lists, len(keys) * by_depth, rank(key), len(keys), place, key)
            for place, keys in enumerate(self._keys)
            for key in keys
            if key in _NAMES[role]
            and place not in taken
            and (may_list or must_list == (place in self._in_lists))
            and not _FOREIGN.search(self.names[place].lower())
        )
        # An empty column is the last choice.
        for *_, place, key in sorted(found, key=lambda each: not self._values(each[-2])):
            if not must_fit or self._fits(role, key, place):
                self.places[role] = place
                return
            if role != "time":
                self.rejected.setdefault(role, place)

    def _fits(self, role: str, key: str, place: int) -> bool:
        """Whether a column whose name can mean several things means this."""
        values = self._values(place)
        if role == "counter":
            return len(set(values)) > 1 and any(_all_read(cells.counter, [v]) for v in values)
        if role == "stream":  # One counter may serve all traffic classes.
            counter = self.places["counter"]
            return self.successors(counter, place) >= self.successors(counter)
        if role == "signal":
            return not values or not all(math.isnan(cells.signal(value)) for value in values)
        if key in ("slot", "epoch"):  # Together they are a frame and a place in it.
            return not (self._called("slot") and self._called("epoch"))
        if key == "rx":  # It may be a time, or a count.
            return 2 * len(set(values)) <= len(values) or not _all_read(times.moment, values)
        if key == "ack" and self.is_lorawan:
            return False
        if key in _FAILURES.split():
            flags = {"0", "1", "true", "false", "yes", "no"}
            return all(value.lower().removesuffix(".0") in flags for value in values)
        if key == "ack" or key in STATUS_CODES.split():
            return bool(self.reading.success_value) or _all_read(cells.outcome, values)
        return True

    def _values(self, place: int) -> list[str]:
        return [value for value in self.cells_of(place) if not cells.is_blank(value)]


def _keys(name: str) -> list[str]:
    """Returns the keys by which a name is found: rxinfotime and time, for RxInfo.Time (s)."""
    parts = [re.sub(r"[\W_]", "", part) for part in _UNIT.sub("", name[:200].lower()).split(".")]
    return ["".join(parts[first:]) for first in range(len(parts))]


def _all_read(read: Callable[[str], object], values: list[str]) -> bool:
    try:
        for value in values:
            read(value)
    except ValueError:
        return False
    return True
