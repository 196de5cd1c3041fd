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
    """A user that does not answer is. One that is probably out is for a round after each poll, so
    that no cost can buy it more grants than round robin would give it."""
    if not ahead.present.uses_outages:
        return False
    user, up = ahead.outages.polls[n], ahead.outages.users.up[n]
    is_resting = ahead.clock[0].tick - user.last_turn + 1 < ahead.present.round
    return bool(user.is_absent or (user.misses and up < tuning.UNLIKELY and is_resting))


@routine
def probe(ahead: LookAhead, matching: Matching) -> None:
    for _ in range(
        _probes_due(ahead.clock[0].tick, tuning.PROBE_SHARE * _capacity(ahead, matching))
    ):
        m, n = _overdue_pair(ahead, matching)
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
    """Each goes to the user that has been set aside for longest, if its chance is worth τ."""
    polls = ahead.outages.polls
    for m in range(len(matching.costs) if ahead.present.uses_outages else 0):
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
def _overdue_pair(ahead: LookAhead, matching: Matching) -> tuple[int, int]:
    """The probe for the user or channel that has waited longest, and at least for a round.

    A channel that already looks better than is typical has nothing to prove. A channel wins a tie
    with the user that last failed on it, or else only a dead user might ever try it. The misses of
    a channel that has fallen idle slow every user's probes on it.
    """
    present, tick, count = ahead.present, ahead.clock[0].tick, len(matching.costs)
    pair, longest = (_NONE, _NONE), present.round
    for n, user in enumerate(ahead.outages.polls):
        waited = tick - user.last_turn
        if present.uses_outages and user.misses and waited > longest:
            turn = n + user.misses + ahead.forecasts[n].count
            for k in range(count):  # It may be heard on only one channel, so it tries each in turn.
                m = present.probe_order[(turn + k) % len(present.probe_order)]
                idle_misses = min(present.tally[m].misses, tick - ahead.last_attempts[m])
                hope = _hope(waited, max(user.misses, idle_misses))
                if pays(
                    matching, m, n, _worth(ahead, matching, m, n, ahead.values_if_up[n]) * hope
                ):
                    pair, longest = (m, n), waited
                    break
    for m, last_attempt in enumerate(ahead.last_attempts):
        waited = tick - last_attempt
        is_overdue = waited > present.round and waited >= longest
        if present.probes_channels and np.isnan(present.given_rates[m]) and is_overdue:
            n = _best_user(ahead, matching, m)
            hope = _hope(waited, present.tally[m].misses + np.sqrt(present.tally[m].attempts))
            is_doubted = n != _NONE and ahead.chances[m, n] < tuning.TYPICAL_RATE
            if is_doubted and pays(
                matching, m, n, _worth(ahead, matching, m, n, ahead.values[n]) * hope
            ):
                pair, longest = (m, n), waited
    return pair


@routine
def _hope(waited: int, misses: float) -> float:
    """The chance by which a probe must be worth its τ. So one that costs energy grows rarer with
    each miss, and never stops."""
    return min(tuning.PROBE_SHARE * waited / misses, 1.0) if misses else 1.0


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
