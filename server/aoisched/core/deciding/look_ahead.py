"""The network as it is expected to be in an epoch that is being decided.

It begins at the latest report, and `advance` takes it through each epoch that is on the air. For
the epoch to decide, `look` gives a value for each user and a chance for each pair.

A poll is worth most where the user's grants on the air have failed. So the belief in each user's
own outages is carried on as if they all had, and so is the belief in a channel that is probably
jammed. The chance on a link that such a grant used is lowered by the share of the user's value
that lies in the cases in which that grant failed.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoisched.core import tuning
from aoisched.core.arrays import Flags, Floats, Ints, Matrix
from aoisched.core.beliefs import outages, signals
from aoisched.core.beliefs.all import Beliefs
from aoisched.core.beliefs.outages import OutageModel, path_up
from aoisched.core.beliefs.rates import Tally
from aoisched.core.beliefs.sampling import SensorModel, Triple, newest_sample
from aoisched.core.beliefs.signals import SignalModel
from aoisched.core.deciding import forecast
from aoisched.core.deciding.forecast import FORECAST, GRANT, REMEMBERED_GRANTS, Forecasts, entry
from aoisched.core.epochs.books import Books
from aoisched.core.formulas import outage
from aoisched.core.formulas.index import rate_of
from aoisched.core.formulas.outage import Parts, ending, update
from aoisched.core.formulas.selection import Pairs
from aoisched.core.network.costs import Layout
from aoisched.jit import allocating_routine, routine

CLOCK = np.dtype([("tick", "i8"), ("is_certain", "?")])


class Present(NamedTuple):
    """What is known as of the first open epoch. Deciding does not change it."""

    epoch: int
    ages: Ints
    tables: Layout
    age_ranges: Ints
    round: float
    """The epochs in which every user could have one grant."""
    rates: Matrix
    """The clear rates if outages are in use, or else the mean rates. (M, 1) or (M, N)."""
    given_rates: Floats
    carried_out: float
    """The share of the planned epochs that the radio has carried out lately."""
    tally: Tally
    probes_channels: bool
    uses_outages: bool
    outages: OutageModel
    has_sensors: bool
    sensors: SensorModel
    uses_signals: bool
    signals: SignalModel
    probe_order: Ints
    """The channels on which a silent user is tried in turn."""


class LookAhead(NamedTuple):
    present: Present
    clock: Annotated[NDArray[Any], CLOCK, 1]
    """The tick that it has reached, and whether every age is certain."""
    outages: OutageModel
    last_attempts: Ints
    last_turns: Ints
    """The tick of each channel's latest transmission, and of each user's."""
    forecasts: Forecasts
    grants: Annotated[NDArray[Any], GRANT, 2]
    values: Floats
    """What a transmission is worth to each user, if its channel and link deliver."""
    values_if_up: Floats
    """The same without the doubt about the user itself."""
    stakes: Floats
    """That value, for a user whose cost has stopped rising, and otherwise 0."""
    mean_ages: Floats
    sample_ages: Floats
    sample_chances: Floats
    """The mean age of each user's newest sample, and the chance that it is one not yet known."""
    urgencies: Floats
    is_due: Flags
    is_in_time: Flags
    """By each user's target, from `urgency`. They are 0 for a user without one."""
    chances: Matrix
    """That channel and link deliver, (M, N)."""


def present(beliefs: Beliefs, books: Books, carried_out: float) -> Present:
    config, estimator = beliefs.config, beliefs.estimator
    uses_outages = beliefs.heeds_outages and beliefs.outages.is_in_use
    return Present(
        books.epoch,
        books.ages,
        config.tables.layout,
        config.age_ranges,
        config.shape[1] / config.capacity,
        estimator.estimate(books.epoch, uses_outages),
        config.given_rates,
        carried_out,
        estimator.channels,
        not estimator.is_the_papers,
        uses_outages,
        beliefs.outages.model,
        beliefs.sampling is not None,
        beliefs.sensors,
        beliefs.heeds_outages and beliefs.signals is not None and beliefs.signals.predicts(),
        beliefs.signal_model,
        estimator.probe_order,
    )


@allocating_routine
def begin(present: Present) -> LookAhead:
    (channels, users), model = (len(present.tally), len(present.ages)), present.outages
    if present.uses_outages:
        parts = _copy(model.users), _copy(model.blocks), _copy(model.links)
        model = OutageModel(
            *parts,
            model.has_links,
            model.learns_rates,
            model.spectrum,
            model.polls.copy(),
            model.totals,
        )
    clock, last_attempts = np.empty(1, CLOCK), np.empty(channels, np.int64)
    clock[0].tick, clock[0].is_certain = model.totals[0].ticks, True
    for m in range(channels):
        last_attempts[m] = present.tally[m].last_attempt
    last_turns = np.empty(users, np.int64)
    for n in range(users):
        last_turns[n] = model.polls[n].last_turn
    forecasts, grants = np.zeros(users, FORECAST), np.empty((users, REMEMBERED_GRANTS), GRANT)
    values, if_up, stakes, ages, sample_ages, urgencies = np.zeros((6, users))
    is_due, is_in_time = np.zeros((2, users), np.bool_)
    return LookAhead(
        present, clock, model, last_attempts, last_turns, forecasts, grants,
        values, if_up, stakes, ages, sample_ages, np.ones(users),
        urgencies, is_due, is_in_time, np.empty((channels, users)),
    )  # fmt: skip


@allocating_routine
def _copy(parts: Parts) -> Parts:
    return Parts(parts.kinds.copy(), parts.up.copy(), parts.ends)


@routine
def advance(ahead: LookAhead, wait: int, pairs: Pairs) -> None:
    """These pairs transmit `wait` epochs after the first open one."""
    present, clock, model = ahead.present, ahead.clock[0], ahead.outages
    clock.tick += 1
    for i in range(len(pairs)):
        m, n = pairs[i, 0], pairs[i, 1]
        own, age = ahead.forecasts[n], float(present.ages[n]) + wait
        rate = present.carried_out * rate_of(present.rates, m, n)
        if present.uses_outages or np.isnan(present.given_rates[m]):
            rate = min(rate, tuning.MOST_RATE)
        clock.is_certain &= rate == 1 and not model.learns_rates
        sample_age = _mean_age(_newest_sample(ahead, n, wait), age) if present.has_sensors else 0.0
        if present.uses_signals:
            rate = min(rate * _correction(ahead, m, n, clock.tick), tuning.MOST_RATE)

        user_up, usually = (
            (model.users.up[n], path_up(model, m, n)) if present.uses_outages else (1.0, 1.0)
        )
        if_unserved = rate * user_up * forecast.weigh_path(ahead.grants[n][: own.count], m, usually)
        grant = forecast.add_grant(own, ahead.grants[n], rate, if_unserved)
        grant.born, grant.channel, grant.memory = wait - np.rint(sample_age), m, 0.0
        if present.uses_outages:
            grant.memory, grant.memory_kept = 1.0, 1 - _ending_rate(model, m, n)
            surprise = 1 / (1 - rate * usually * user_up)
            update(model.users, n, surprise)
            if outages.channel_up(model, m) < tuning.PROBABLY_JAMMED:
                outages.update_channel(model, m, surprise)
            outages.note_poll(model, n, clock.tick)
        own.gain += grant.chance * (age - own.gain)
        own.last_wait, ahead.last_turns[n] = wait, clock.tick
        if not model.polls[n].is_absent:
            ahead.last_attempts[m] = clock.tick

    if present.uses_outages:
        outages.tick(model)
        for n, own in enumerate(ahead.forecasts):
            for grant in ahead.grants[n][: own.count]:
                grant.memory *= grant.memory_kept


@routine
def look(ahead: LookAhead, wait: int, all_values: Floats, all_stakes: Floats) -> None:
    """Fills in the values and the chances. `all_values` has w, laid out like the cost tables."""
    present, model = ahead.present, ahead.outages
    _fill_chances(ahead)
    all_costs, starts, lengths = present.tables
    for n in range(len(starts)):
        own, age = ahead.forecasts[n], float(present.ages[n]) + wait
        grants = ahead.grants[n][: own.count]
        table = all_values[starts[n] : starts[n] + lengths[n]]
        costs = all_costs[starts[n] : starts[n] + lengths[n]]
        unserved, served = max(1 - own.served, 0.0), forecast.served_value(grants, table, wait)
        value = fresh_value = unserved * entry(table, age) + served
        if present.has_sensors:
            newest = _newest_sample(ahead, n, wait)
            value = forecast.sample_value(own, grants, table, age, wait, newest)
            ahead.sample_ages[n], ahead.sample_chances[n] = _mean_age(newest, age), 0.0
            for k in range(len(newest[0])):
                ahead.sample_chances[n] += newest[1][k] * (newest[0][k] < age - 0.5)
        ahead.mean_ages[n], ahead.values_if_up[n] = age - own.gain, value
        is_saturated = entry(costs, age - own.gain + 1) == costs[-1]
        ahead.stakes[n] = all_stakes[starts[n] + lengths[n] - 1] if is_saturated else 0.0
        if present.uses_outages and value > 0 and fresh_value > 0:
            up, cost = model.users.up[n], entry(costs, age + 1) - costs[0]
            gain = forecast.poll_gain(up, model.polls[n], entry(table, age), cost)
            failed = unserved * gain * _patience(up, outage.usually_up(model.users, n))
            value *= (failed + served) / fresh_value
            if len(grants) and failed + served > 0:
                _doubt_used_links(ahead, n, table, wait, failed, served)
        ahead.values[n] = value
    if present.uses_signals:
        for m in range(len(ahead.chances)):
            for n in range(len(starts)):
                ratio = _correction(ahead, m, n, ahead.clock[0].tick + 1)
                ahead.chances[m, n] *= ratio * _patience(ratio, 1.0)


@routine
def _correction(ahead: LookAhead, m: int, n: int, tick: int) -> float:
    """By which the latest measurement changes the chance of a pair."""
    chance = rate_of(ahead.present.rates, m, n)
    if ahead.present.uses_outages:
        chance = (
            min(chance, tuning.MOST_RATE) * ahead.outages.users.up[n] * path_up(ahead.outages, m, n)
        )
    return signals.correction(ahead.present.signals, m, n, tick, chance)


@routine
def _mean_age(newest: tuple[Triple, Triple], most: float) -> float:
    mean = 0.0
    for k in range(len(newest[0])):
        mean += newest[1][k] * min(newest[0][k], most)
    return mean


@routine
def _doubt_used_links(
    ahead: LookAhead, n: int, table: Floats, wait: int, failed: float, served: float
) -> None:
    """Sets the user's chance on each link that its grants on the air use. It is a mean over the
    cases, each weighed by its part of the user's value. In `failed` no grant delivers.

    Patience only turns the user to its other links, so the link that needs least of it has none.
    """
    grants, link_count, best = ahead.grants[n][: ahead.forecasts[n].count], 0, 0.0
    for k, used in enumerate(grants):
        if forecast.uses_channel(grants[:k], used.channel):
            continue
        m, usual = used.channel, path_up(ahead.outages, used.channel, n)
        up = failed * forecast.weigh_path(grants, m, usual) / (failed + served)
        for grant in grants:
            up += grant.path_up * grant.chance * entry(table, wait - grant.born) / (failed + served)
        ahead.chances[m, n] = rate_of(ahead.present.rates, m, n) * up * _patience(up, usual)
        link_count, best = link_count + 1, max(best, _patience(up, usual))
    if link_count == len(ahead.chances) and best > 0:
        for m in range(link_count):
            ahead.chances[m, n] /= best


@routine
def _patience(up: float, usually_up: float) -> float:
    """A part that is worse off than usual would do better later, which chance × value leaves out.
    So its score is scaled once more, by the ratio of the two."""
    return up / usually_up if up < usually_up else 1.0


@routine
def _fill_chances(ahead: LookAhead) -> None:
    """ρ_mn·u_m·u_mn."""
    rates, model, count = ahead.present.rates, ahead.outages, len(ahead.values)
    for m in range(len(rates)):
        chances = ahead.chances[m]
        channel_up = outages.channel_up(model, m) if ahead.present.uses_outages else 1.0
        for n in range(count):
            chances[n] = rate_of(rates, m, n) * channel_up
        if ahead.present.uses_outages and model.has_links:
            for n, link_up in enumerate(model.links.up[m * count : (m + 1) * count]):
                chances[n] *= link_up


@routine
def _newest_sample(ahead: LookAhead, n: int, wait: int) -> tuple[Triple, Triple]:
    present, own = ahead.present, ahead.forecasts[n]
    since_grant = float(wait - own.last_wait) if own.count else np.inf
    look_away = max(min(present.age_ranges[n], tuning.LONGEST_LOOK_AWAY), 3 * present.round)
    return newest_sample(present.sensors, n, present.epoch + wait, since_grant, look_away)


@routine
def _ending_rate(model: OutageModel, m: int, n: int) -> float:
    """The chance that an outage of this channel or link ends in a tick, if there is one."""
    out = ends = 0.0
    for block in model.spectrum.blocks[model.spectrum.starts[m] : model.spectrum.starts[m + 1]]:
        out, ends = out + 1 - model.blocks.up[block], ends + ending(model.blocks, block)
    if model.has_links:
        link = m * len(model.polls) + n
        out, ends = out + 1 - model.links.up[link], ends + ending(model.links, link)
    return float(min(ends / out, 1.0)) if out > 0 else 1.0
