"""The slots in which nobody, or not everybody, can send.

Absence(5, [0, 1, 2, 3])                        # DDDSU: only every fifth slot is uplink
Absence(100, range(5, 100), user_ids=["door"])  # awake for five slots in a hundred
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from aoisched.client._errors import whole_number, wrong
from aoisched.client._messages import checked
from aoisched.client._values import AccessPoint, row

MOST_SLOTS = 2**62
_MOST_JUMPS = 64
_NO_MASK = "the numbers of the absent slots, and not a mask"


@dataclass(frozen=True)
class Absence:
    """These users and channels are unavailable in each slot whose number modulo `period` is in
    `slots`. With no ids, nobody transmits there."""

    period: int
    slots: Sequence[int]
    user_ids: Sequence[str] = ()
    channel_ids: Sequence[str] = ()

    def __post_init__(self) -> None:
        period = whole_number("period", self.period, 1, MOST_SLOTS)
        given = row("slots", self.slots, "a list of slot numbers")
        if any(type(slot).__name__ in ("bool", "bool_") for slot in given):  # NumPy's too.
            raise wrong("slots", self.slots, _NO_MASK)
        slots = {whole_number(f"slots[{n}]", slot, 0, period - 1) for n, slot in enumerate(given)}
        if len(given) == period > 2 and slots <= {0, 1}:
            raise wrong("slots", self.slots, _NO_MASK)
        object.__setattr__(self, "period", period)
        object.__setattr__(self, "slots", tuple(sorted(slots)))
        for field in ("user_ids", "channel_ids"):
            ids = row(field, getattr(self, field), "a list of ids")
            for n, id in enumerate(ids):
                if not isinstance(id, str):
                    raise wrong(f"{field}[{n}]", id, "text")
            object.__setattr__(self, field, ids)


def doubt(absence: Absence) -> str:
    """What is odd about it, if anything, as the end of a sentence."""
    if len(absence.slots) < absence.period:
        return ""
    ids = [*absence.user_ids, *absence.channel_ids]
    return f"covers every slot, so there are no grants {f'for {ids[0]!r}' if ids else 'at all'}"


@dataclass(frozen=True)
class Absent:
    """Who is away in one slot."""

    users: frozenset[str] = frozenset()
    channels: frozenset[str] = frozenset()
    everyone: bool = False

    def __bool__(self) -> bool:
        return bool(self.everyone or self.users or self.channels)

    def bars(self, user_id: str, channel_id: str) -> bool:
        return self.everyone or user_id in self.users or channel_id in self.channels


NOBODY, EVERYONE = Absent(), Absent(everyone=True)


def without(access_point: AccessPoint, absent: Absent) -> AccessPoint:
    if not absent:
        return access_point
    if absent.everyone:
        return replace(access_point, users=(), channels=())
    return replace(
        access_point,
        users=[user for user in access_point.users if user.id not in absent.users],
        channels=[each for each in access_point.channels if each.id not in absent.channels],
    )


class Calendar:
    """Absences, to be looked up by tick. A tick's slot number is the tick modulo `modulus`."""

    def __init__(self, absences: Iterable[Absence], modulus: int | None = None) -> None:
        given = enumerate(row("absences", absences, "a list of absences"))
        self.absences = [checked(f"absences[{n}]", each, Absence) for n, each in given]
        self._modulus = modulus or 2 * MOST_SLOTS
        self._partial: dict[int, dict[int, list[Absent]]] = {}
        """By period, and then by place in the period."""
        idle: dict[int, set[int]] = {}
        for each in self.absences:
            if absent := Absent(frozenset(each.user_ids), frozenset(each.channel_ids)):
                places = self._partial.setdefault(each.period, {})
                for slot in each.slots:
                    places.setdefault(slot, []).append(absent)
            else:
                idle.setdefault(each.period, set()).update(each.slots)
        self._idle_runs = {period: _runs(slots) for period, slots in idle.items()}

    def absent(self, tick: int) -> Absent:
        if not self.absences:
            return NOBODY
        if self._idle_run(tick):
            return EVERYONE
        slot, periods = tick % self._modulus, self._partial.items()
        found = [each for period, places in periods for each in places.get(slot % period, ())]
        if len(found) < 2:
            return found[0] if found else NOBODY
        users = frozenset[str]().union(*[each.users for each in found])
        return Absent(users, frozenset[str]().union(*[each.channels for each in found]))

    def next_usable(self, tick: int) -> int:
        """The first tick from this one on that is not idle. With none in sight, this one."""
        if self._idle_runs:
            found = tick
            for _ in range(_MOST_JUMPS):
                if not (run := self._idle_run(found)):
                    return found
                found += run
        return tick

    def _idle_run(self, tick: int) -> int:
        """So many ticks from this one on are idle, at least."""
        slot = tick % self._modulus
        for period, runs in self._idle_runs.items():
            if run := runs.get(slot % period):
                return min(run, self._modulus - slot)
        return 0


def _runs(slots: set[int]) -> dict[int, int]:
    """For each, how many follow without a break, itself included."""
    runs: dict[int, int] = {}
    for slot in sorted(slots, reverse=True):
        runs[slot] = runs.get(slot + 1, 0) + 1
    return runs
