"""One simulated network: who is there, what gets through, and what it all costs.

    world = World(scenario, seed=1)
    joined, left = world.begin_epoch()
    outcomes = world.transmit([("pump", "11")])

Each random process has its own stream of numbers, and none depends on who transmits. So one seed
gives every policy the same network and the same losses, in the lab and over gRPC alike.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from aoisched.client import AccessPoint, Channel, Measurement, Outcome, RoundRobin, User
from aoisched.client._blocks import Spectrum
from aoisched.client._driver.absences import NOBODY, Calendar
from aoisched.sim import radios
from aoisched.sim.books import Ages, Books
from aoisched.sim.costs import Floats, cost_table
from aoisched.sim.fading import Impaired, with_impairments
from aoisched.sim.scenario import Scenario
from aoisched.sim.schema import bounds
from aoisched.sim.sounding import Sounding
from aoisched.sim.users import Outages, Presence, Sensors

_EPOCHS_DRAWN_AT_ONCE = 32
_OUTCOMES_KEPT = 4_096


class OverlapError(ValueError):
    """Two grants of one epoch share a block, which no policy may do."""


class World:
    def __init__(self, scenario: Scenario, seed: int, network_seed: int | None = None) -> None:
        """`network_seed` draws the costs and rates, if they are not to come from `seed`."""
        self.scenario, self._is_steady = scenario, scenario.is_steady
        network_seed = seed if network_seed is None else network_seed
        cost_rng, channel_rng, link_rng = _streams(network_seed, 0)
        loss_rng, burst_rng, churn_rng = _streams(seed, 1)
        sensor_rng, fade_rng, blockage_rng = _streams(seed, 2)
        sections, user_sections = list(scenario.channels.values()), list(scenario.users.values())
        targets = scenario.targets
        self.users = [
            User(
                id, cost_table(user.holding_costs, cost_rng), user.max_grant_share, targets.get(id)
            )
            for id, user in scenario.users.items()
        ]
        rates = [_drawn(channel.success_rate or 0.0, channel_rng) for channel in sections]
        self.channels = [
            Channel(
                id,
                _drawn(c.transmission_cost, channel_rng),
                rate if c.known else None,
                c.block_numbers,
            )
            for (id, c), rate in zip(scenario.channels.items(), rates, strict=True)
        ]
        self.user_index = {user.id: n for n, user in enumerate(self.users)}
        self._channel_index = {channel.id: m for m, channel in enumerate(self.channels)}
        self._blocks = scenario.blocks
        margin_rng, snr_rng, _ = _streams(network_seed, 3)
        jam_rng, noise_rng, _ = _streams(seed, 4)
        self._snrs_db = np.array(
            [_drawn(u.snr_db, snr_rng) if u.snr_db else 0 for u in user_sections]
        )
        self._signal_log: radios.Packets | None = None
        """The log that is replayed, if it has signal strengths."""
        self._outcomes: list[Outcome] = []
        radio = self._jammed(self._build_radio(np.array(rates), link_rng, burst_rng), jam_rng)
        self._sounding = Sounding(
            scenario.sounding, scenario.users, noise_rng, is_logged=bool(self._signal_log)
        )
        self._radio = with_impairments(
            radio, user_sections, len(rates), margin_rng, fade_rng, blockage_rng
        )
        self._presence = Presence(user_sections, churn_rng)
        self._outages = Outages(user_sections)
        self._sensors = Sensors(user_sections, sensor_rng)
        self._omits_null_frames = [not user.null_frames for user in user_sections]
        self._draws = _loss_draws(loss_rng, len(self.channels))
        self._ages = Ages([user.holding_costs or [0.0] for user in self.users])
        self._sent = [0] * len(self.users)
        """For each user, the timestamp of the latest sample that it has delivered."""
        self._declared = Calendar(scenario.absences)
        self._calendar = Calendar([*scenario.absences, *scenario.undeclared_absences])
        self._absent = NOBODY
        self.first_slot = 0
        """The number of epoch 1 in the absences' periods."""
        self.books = Books()
        self.grants = [0] * len(self.users)
        """The number of grants that each user has had."""
        self.present = self._presence.at(1)
        self._ages.charge_only(self.present)
        self._radio_rates = self._radio.rates(1)
        self._rates_since, self._rate_totals = 0, np.zeros(len(self.channels))
        self.rates = self._rates_at(1)
        """The true rates of the current epoch, (M, N), absent users included."""

    @property
    def ages(self) -> NDArray[np.int64]:
        """The users' ages at the start of the next epoch."""
        return self._ages.values()

    def totals(self) -> Floats:
        """(3, N): each user's grants, the sum of its ages, and the epochs that it was there."""
        return np.vstack([self.grants, self._ages.totals()])

    def access_point(self, id: str) -> AccessPoint:
        """The configuration with the users that are there now."""
        users = [self.users[n] for n in np.flatnonzero(self.present)]
        scenario = self.scenario
        settings = scenario.policy, scenario.max_transmissions, scenario.epoch_seconds
        return AccessPoint(id, users, self.channels, *settings)

    def unavailable(self, epoch: int) -> tuple[list[str], list[str]]:
        """The users and the channels that are declared absent in an epoch, for a plan made now."""
        absent = self._declared.absent(self.first_slot + epoch - 1)
        if absent.everyone:
            return [], [channel.id for channel in self.channels]
        users = [id for id in sorted(absent.users) if self.present[self.user_index[id]]]
        return users, sorted(absent.channels)

    @property
    def is_reported(self) -> bool:
        """Whether the epoch just played is reported.

        An epoch in which nobody can send goes unreported, unless that absence is declared.
        """
        slot = self.first_slot + self.books.epochs - 1
        return not self._absent.everyone or self._declared.absent(slot).everyone

    def round_robin(self) -> RoundRobin:
        """Returns the radio's own round robin, which knows of undeclared idle slots too."""
        idle = [a for a in self.scenario.undeclared_absences if not (a.user_ids or a.channel_ids)]
        return RoundRobin([*self.scenario.absences, *idle])

    def mean_rates(self) -> dict[str, float]:
        """Each channel's true rate, averaged over the users and the epochs so far."""
        if not self.users:
            return {}
        epochs = max(self.books.epochs, 1)
        means = self._rate_sums(epochs) / epochs / len(self.users)
        return {channel.id: float(mean) for channel, mean in zip(self.channels, means, strict=True)}

    def adopt_ages(self, ages: Mapping[str, int]) -> None:
        for user_id, age in ages.items():
            self._ages.set(self.user_index[user_id], age)

    def begin_epoch(self) -> tuple[list[User], list[str]]:
        """Moves the radio on. Returns the users that join, and the ids of those that leave."""
        epoch = self.books.epochs + 1
        if epoch == 1 or self._is_steady:
            return [], []
        if (rates := self._radio.rates(epoch)) is not self._radio_rates:
            self._rate_totals = self._rate_sums(epoch - 1)
            self._radio_rates, self._rates_since = rates, epoch - 1
        self.rates = self._rates_at(epoch)
        before, self.present = self.present, self._presence.at(epoch)
        if self.present is before:
            return [], []
        joined, left = np.flatnonzero(self.present > before), np.flatnonzero(self.present < before)
        self._ages.charge_only(self.present)
        for user in joined.tolist():
            self._ages.set(user, 1)
        return [self.users[n] for n in joined], [self.users[n].id for n in left]

    def transmit(self, pairs: Iterable[tuple[str, str]]) -> list[Outcome]:
        """Plays the epoch, with each user on the channel that it is paired with."""
        if self._blocks:
            self._check_apart(pairs := list(pairs))
        books, sensors, rate = self.books, self._sensors, self.rates.item
        books.epochs = epoch = books.epochs + 1
        books.holding_cost += self._ages.pass_epoch()
        sensors.move_to(epoch)
        draws = next(self._draws)
        self._absent = absent = self._calendar.absent(self.first_slot + epoch - 1)
        outcomes, is_present = [], self.present.item
        for user_id, channel_id in () if absent.everyone else pairs:
            user, channel = self.user_index[user_id], self._channel_index[channel_id]
            # A grant that was planned ahead can name a user that has left since.
            if not is_present(user) or channel_id in absent.channels:
                continue
            self.grants[user] += 1
            is_silent = user in self._outages.silent or user_id in absent.users
            if is_silent and not self._omits_null_frames[user]:
                continue
            books.transmission_cost += self.channels[channel].transmission_cost
            gets_through = not is_silent and draws[channel] < rate(channel, user)
            taken = sensors.newest.get(user, epoch)
            if gets_through and taken > self._sent[user]:
                self._sent[user] = taken
                self._ages.refresh(user, epoch - taken + 1)
                outcomes.append(_delivery(user_id, channel_id, epoch - taken))
            else:
                outcomes.append(
                    _miss(user_id, channel_id, gets_through, self._omits_null_frames[user])
                )
        self._outcomes = outcomes
        return outcomes

    def measurements(self) -> Sequence[Measurement]:
        """The signal strengths that the access point measured in the epoch just played.

        It measures the users that it sounds, if they can answer. In the replay of a log, it also
        measures each packet that it receives.
        """
        if not (self.scenario.sounding or self._signal_log) or self._absent.everyone:
            return ()
        epoch, shape = self.books.epochs, self.rates.shape
        is_sounded = self._sounding.due(epoch) & self.present
        is_sounded[[*self._outages.out, *(self.user_index[id] for id in self._absent.users)]] = (
            False
        )
        if self._signal_log:
            is_measured = np.tile(is_sounded, (shape[0], 1))
            for each in self._outcomes:
                link = self._channel_index[each.channel_id], self.user_index[each.user_id]
                is_measured[link] |= each.delivered or each.empty
            levels = np.where(is_measured, self._signal_log.signals_db(epoch), np.nan)
            return self._sounding.measure(np.flatnonzero(~np.isnan(levels).all(axis=0)), levels)
        if not is_sounded.any():
            return ()
        levels = np.broadcast_to(self._snrs_db, shape)
        if isinstance(self._radio, Impaired):
            levels = levels + self._radio.margins_db(shape)
        return self._sounding.measure(np.flatnonzero(is_sounded), levels)

    def _check_apart(self, pairs: list[tuple[str, str]]) -> None:
        spectrum = Spectrum()
        for _, id in pairs:
            if not spectrum.take(self._blocks[self._channel_index[id]]):
                raise OverlapError(
                    f"in epoch {self.books.epochs + 1}, channel {id!r} shares a block with "
                    f"another of {[channel for _, channel in pairs]}"
                )

    def _rate_sums(self, epochs: int) -> Floats:
        """Returns each channel's true rate, summed over the users and over so many epochs."""
        sums: Floats = self._radio_rates.sum(axis=1)
        return self._rate_totals + (epochs - self._rates_since) * sums

    def _rates_at(self, epoch: int) -> Floats:
        rates = self._radio_rates
        self._outages.move_to(epoch)
        if out := self._outages.out:
            rates = rates.copy()
            rates[:, out] = 0
        return rates

    def _build_radio(
        self, channel_rates: Floats, link_rng: np.random.Generator, burst_rng: np.random.Generator
    ) -> radios.Radio:
        scenario = self.scenario
        shares = np.ones((len(self.channels), len(self.users)))
        radio: radios.Radio
        if scenario.trace and scenario.trace.has_packets:
            radio = packets = radios.Packets(scenario.trace)
            self._signal_log = None if scenario.trace.signals is None else packets
        elif scenario.trace:
            radio = radios.Replay(scenario.trace, scenario.epochs)
        else:
            for n, user in enumerate(scenario.users.values()):
                shares[:, n] = link_rng.uniform(*bounds(user.link_quality), len(shares))
            sizes = np.array([user.packet_bytes or 0 for user in scenario.users.values()])
            for id, unit in scenario.units.items():
                shares[self._channel_index[id]] *= unit.success_rates(sizes, self._snrs_db)
            rates = channel_rates[:, None] * shares
            for n, user in enumerate(scenario.users.values()):
                for channel_id, rate in user.success_rates.items():
                    m = self._channel_index[channel_id]
                    rates[m, n], shares[m, n] = rate, rate / (round(channel_rates[m], 9) or 1)
            radio = radios.Fixed(rates)
        channels = enumerate(scenario.channels.values())
        interference = [(m, each) for m, own in channels for each in radios.sources(own, burst_rng)]
        return radios.Disturbed(radio, interference, shares) if interference else radio

    def _jammed(self, radio: radios.Radio, rng: np.random.Generator) -> radios.Radio:
        jams = []
        for jam in self.scenario.jams:
            blocks = set(jam.block_numbers)
            met = [m for m, each in enumerate(self.channels) if not blocks.isdisjoint(each.blocks)]
            jams += [(met, source) for source in radios.sources(jam, rng)]
        return radios.Jammed(radio, jams) if jams else radio


def _streams(seed: int, purpose: int) -> list[np.random.Generator]:
    return np.random.default_rng([seed, purpose]).spawn(3)


def _loss_draws(rng: np.random.Generator, channel_count: int) -> Iterator[list[float]]:
    while True:
        yield from rng.random((_EPOCHS_DRAWN_AT_ONCE, channel_count)).tolist()


# An outcome is frozen, and takes far longer to build than to look up.
@lru_cache(_OUTCOMES_KEPT)
def _delivery(user_id: str, channel_id: str, sample_age: int) -> Outcome:
    return Outcome(user_id, channel_id, True, sample_age_epochs=sample_age)


@lru_cache(_OUTCOMES_KEPT)
def _miss(user_id: str, channel_id: str, gets_through: bool, quiet: bool) -> Outcome:
    return Outcome(user_id, channel_id, False, empty=gets_through and not quiet, unheard=quiet)


def _drawn(value: float | list[float], rng: np.random.Generator) -> float:
    return float(rng.uniform(*bounds(value)))
