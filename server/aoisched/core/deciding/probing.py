"""The one rule for trying again what the scores would leave out for ever.

Only a transmission can show that a silent user or an idle channel has recovered. So a fixed share
of the capacity goes to probes, each for whichever of them has waited longest. A user that is *set
aside* takes no part in the matching. It has probes, and any channel that would stay idle.
"""

import numpy as np

from aoisched.core import tuning
from aoisched.core.deciding.look_ahead import LookAhead
from aoisched.core.deciding.matching import Matching, grant, has_room, pays
from aoisched.core.formulas.spectrum import width
from aoisched.jit import routine

_NONE = -1


@routine
def is_set_aside(ahead: LookAhead, n: int) -> bool:
    """Whether the user is left out of the matching.

    A user that is probably in an outage is left out for a round after each poll, so that no cost
    can buy it more grants than round robin would give it. A user that does not answer is left out
    for as long as it is probably in an outage.
    """
    if not ahead.present.uses_outages:
        return False
    user, up = ahead.outages.polls[n], ahead.outages.users.up[n]
    is_resting = ahead.clock[0].tick - user.last_turn + 1 < ahead.present.round
    return bool(user.misses and up < tuning.UNLIKELY and (user.is_absent or is_resting))


@routine
def probe(ahead: LookAhead, matching: Matching) -> None:
    """Grants the probes that are due in this tick, each to the longest-waiting user or channel.

    If both have waited equally long, the channel is probed, by the user most likely to get
    through. Otherwise a dead user might be the only one that ever tries that channel.
    """
    per_tick = tuning.PROBE_SHARE * _capacity(ahead, matching)
    for _ in range(_probes_due(ahead.clock[0].tick, per_tick)):
        m, n, waited = _overdue_user(ahead, matching)
        channel, user = _overdue_channel(ahead, matching, waited)
        if user != _NONE:
            m, n = channel, user
        _grant_probe(ahead, matching, m, n)


@routine
def _grant_probe(ahead: LookAhead, matching: Matching, m: int, n: int) -> None:
    if n != _NONE and has_room(matching):
        grant(matching, m, n, _worth(ahead, matching, m, n, ahead.values_if_up[n]))


@routine
def _capacity(ahead: LookAhead, matching: Matching) -> float:
    """How many probes would fill an epoch."""
    spectrum, order, blocks = matching.spectrum, ahead.present.probe_order, 0
    if not spectrum.has_overlaps:
        return float(len(matching.pairs))
    for m in order:
        blocks += width(spectrum, m)
    return min(spectrum.block_count * len(order) / blocks, len(matching.pairs))


@routine
def _worth(ahead: LookAhead, matching: Matching, m: int, n: int, value: float) -> float:
    """What a probe gains. To a user that is due by its target, it is worth twice any cost."""
    cost = matching.costs[m] + matching.charges[n]
    return float(max(value, 2 * cost + ahead.urgencies[n]) if ahead.is_due[n] else value)


@routine
def fill_idle_channels(ahead: LookAhead, matching: Matching) -> None:
    """Uses the channels that the matching has left idle.

    One of them may be probed. That takes nobody's place, so it does not count against the probes'
    share. Each other one goes to the set-aside user that has waited longest, if that is worth τ.
    """
    if has_room(matching):
        m, n = _overdue_channel(ahead, matching, 0)
        _grant_probe(ahead, matching, m, n)
    polls, count = ahead.outages.polls, len(matching.costs)
    first = int(_hash(ahead.clock[0].tick + 1) * count)  # Or a user would always get the same one.
    for k in range(count if ahead.present.uses_outages else 0):
        m = (first + k) % count
        if not (has_room(matching) and matching.costs[m] < np.inf):
            continue
        user = _NONE
        for n in range(len(polls)):
            is_next = user == _NONE or polls[n].last_turn < polls[user].last_turn
            if (
                is_next
                and pays(matching, m, n, _gain(ahead, matching, m, n))
                and is_set_aside(ahead, n)
            ):
                user = n
        if user != _NONE:
            grant(matching, m, user, _gain(ahead, matching, m, user))


@routine
def _gain(ahead: LookAhead, matching: Matching, m: int, n: int) -> float:
    urgency = ahead.urgencies[n] if matching.costs[m] + matching.charges[n] == 0 else 0.0
    return float(ahead.chances[m, n] * (ahead.values[n] + urgency))


@routine
def _overdue_user(ahead: LookAhead, matching: Matching) -> tuple[int, int, int]:
    """A channel, the user that has waited longest since a miss, and its wait of over a round.

    A user that always gets an idle channel never waits so long, and may not be heard on that one.
    So in each tick, one user that does not answer may have a probe sooner.
    """
    present, tick, found = ahead.present, ahead.clock[0].tick, (_NONE, _NONE, -1)
    drawn = int(_hash(tick) * len(ahead.values))
    for n, user in enumerate(ahead.outages.polls):
        waited = tick - user.last_turn
        is_overdue = waited > present.round or (n == drawn and user.is_absent > 0)
        if not (present.uses_outages and user.misses and is_overdue and waited > found[2]):
            continue
        m = _channel_in_turn(ahead, matching, n)
        if m != _NONE:
            worth = _worth(ahead, matching, m, n, ahead.values_if_up[n])
            if pays(matching, m, n, worth * _hope(waited + 1, user.misses, 0)):
                found = m, n, waited
    return found


@routine
def _channel_in_turn(ahead: LookAhead, matching: Matching, n: int) -> int:
    """A user may be heard on only one channel, so it tries each in turn, the dear ones too.

    The retries of a channel that has fallen idle are shared by all users.
    """
    present, turn = ahead.present, n + ahead.outages.polls[n].misses + ahead.forecasts[n].count
    for k in range(len(matching.costs)):
        m = present.probe_order[(turn + k) % len(present.probe_order)]
        idle = ahead.clock[0].tick - ahead.last_attempts[m]
        hope = _hope(idle, present.tally[m].misses, 0) if idle > 1 else 1.0
        if pays(matching, m, n, _worth(ahead, matching, m, n, ahead.values_if_up[n]) * hope):
            return int(m)
    return _NONE


@routine
def _overdue_channel(ahead: LookAhead, matching: Matching, least_wait: int) -> tuple[int, int]:
    """The channel that has been idle for longest, and for over a round, with a user to try it.

    A channel that already looks better than is typical has nothing to prove.
    """
    present, found = ahead.present, (_NONE, _NONE)
    for m, tally in enumerate(present.tally):
        waited = ahead.clock[0].tick - ahead.last_attempts[m]
        is_learned = present.probes_channels and np.isnan(present.given_rates[m])
        if not (is_learned and waited > present.round and waited >= least_wait):
            continue
        n, hope = _best_user(ahead, matching, m), _hope(waited, tally.misses, tally.successes)
        is_doubted = n != _NONE and ahead.chances[m, n] < tuning.TYPICAL_RATE
        if is_doubted and pays(
            matching, m, n, _worth(ahead, matching, m, n, ahead.values[n]) * hope
        ):
            found, least_wait = (m, n), waited + 1
    return found


@routine
def _hope(waited: int, misses: int, successes: int) -> float:
    """The chance by which a probe must be worth its τ. So one that costs energy comes soon after
    the first misses, grows rarer as the evidence mounts, and never stops."""
    spacing = 1 / tuning.PROBE_SHARE
    backoff = misses * min(misses, spacing) + spacing * np.sqrt(successes)
    return float(waited / backoff) if waited < backoff else 1.0


@routine
def _best_user(ahead: LookAhead, matching: Matching, m: int) -> int:
    found, best = _NONE, -np.inf
    for n in range(len(ahead.values)):
        chance = ahead.chances[m, n] * ahead.outages.users.up[n]
        score = chance * (ahead.values[n] + ahead.is_due[n]) - matching.charges[n]
        if score > best and not is_set_aside(ahead, n):
            found, best = n, score
    return found


@routine
def _probes_due(tick: int, per_tick: float) -> int:
    """Probe j comes at an irregular point of the j-th stretch of 1/`per_tick` ticks. At regular
    times, probes could keep step with a periodic jammer."""
    start, end, count = tick * per_tick, (tick + 1) * per_tick, 0
    for j in range(int(start), int(end) + 1):
        count += start <= j + _hash(j) < end
    return count


@routine
def _hash(number: int) -> float:
    """A number from 0 to 1 that looks random, and on which replicas agree. It is a 32-bit mixer
    of two multiplications and two shifts."""
    for _ in range(2):
        number = ((number >> 16 ^ number) & 0xFFFFFFFF) * 0x45D9F3B & 0xFFFFFFFF
    return (number >> 16 ^ number) / 2**32
