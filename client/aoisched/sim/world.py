"""One simulated network: who is there, what gets through, and what it all costs.

    world = World(scenario, seed=1)
    joined, left = world.begin_epoch()
    outcomes = world.transmit([("pump", "11")])

Each kind of chance has its own random stream, and none depends on who transmits. So with one seed
every policy meets the same network and the same luck, in the lab and over gRPC alike.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from aoisched.client import AccessPoint, Channel, Outcome, User
from aoisched.sim import radios
from aoisched.sim.costs import Floats, cost_table
from aoisched.sim.scenario import Scenario
from aoisched.sim.schema import bounds
from aoisched.sim.users import Outages, Presence, Sensors


@dataclass
class Books:
    """The simulator's own account, kept without the scheduler."""

    epochs: int = 0
    holding_cost: float = 0.0
    transmission_cost: float = 0.0

    @property
    def total_cost(self) -> float:
        return self.holding_cost + self.transmission_cost

    def averages(self) -> tuple[float, float, float]:
        """The total, holding and transmission cost per epoch."""
        epochs = max(self.epochs, 1)
        return self.total_cost / epochs, self.holding_cost / epochs, self.transmission_cost / epochs


class World:
    def __init__(self, scenario: Scenario, seed: int, network_seed: int | None = None) -> None:
        """`network_seed` draws the costs and rates, if they are not to come from `seed`."""
        self.scenario = scenario
        cost_rng, channel_rng, link_rng = _streams(
            seed if network_seed is None else network_seed, 0
        )
        self._loss_rng, burst_rng, churn_rng = _streams(seed, 1)
        sections = list(scenario.channels.values())
        self.users = [
            User(id, cost_table(user.holding_costs, cost_rng))
            for id, user in scenario.users.items()
        ]
        rates = [_drawn(channel.success_rate or 0.0, channel_rng) for channel in sections]
        self.channels = [
            Channel(id, _drawn(c.transmission_cost, channel_rng), rate if c.known else None)
            for (id, c), rate in zip(scenario.channels.items(), rates, strict=True)
        ]
        self.user_index = {user.id: n for n, user in enumerate(self.users)}
        self._channel_index = {channel.id: m for m, channel in enumerate(self.channels)}
        self._radio = self._build_radio(np.array(rates), link_rng, burst_rng)
        self._presence = Presence(list(scenario.users.values()), churn_rng)

        self._lengths = np.array([len(user.holding_costs) for user in self.users], dtype=np.int64)
        self._costs = np.array([cost for user in self.users for cost in user.holding_costs])
        self._before_starts = np.cumsum(self._lengths) - self._lengths - 1

        self._outages = Outages(list(scenario.users.values()))
        self._sensors = Sensors(list(scenario.users.values()), _streams(seed, 2)[0])
        self._sent = [0] * len(self.users)
        """The timestamp of the latest sample that each has delivered."""
        self.books = Books()
        self.ages = np.ones(len(self.users), dtype=np.int64)
        self.present = self._presence.at(1)
        self.rates = self._rates_at(1)
        """The true rates of the current epoch, (M, N), absent users included."""
        self._rate_totals = np.zeros_like(self.rates)

    def access_point(self, id: str) -> AccessPoint:
        """The configuration with the users that are there now."""
        users = [self.users[n] for n in np.flatnonzero(self.present)]
        return AccessPoint(
            id, users, self.channels, self.scenario.policy, self.scenario.max_transmissions
        )

    def mean_rates(self) -> dict[str, float]:
        """Each channel's true rate, averaged over the users and the epochs so far."""
        rates = self._rate_totals / self.books.epochs if self.books.epochs else self.rates
        if not self.users:
            return {}
        means = rates.mean(axis=1)
        return {channel.id: float(mean) for channel, mean in zip(self.channels, means, strict=True)}

    def adopt_ages(self, ages: Mapping[str, int]) -> None:
        for user_id, age in ages.items():
            self.ages[self.user_index[user_id]] = age

    def begin_epoch(self) -> tuple[list[User], list[str]]:
        """Moves the radio on. Returns the users that join, and the ids of those that leave."""
        epoch = self.books.epochs + 1
        if epoch == 1:
            return [], []
        self.rates = self._rates_at(epoch)
        before, self.present = self.present, self._presence.at(epoch)
        if self.present is before:
            return [], []
        joined, left = np.flatnonzero(self.present > before), np.flatnonzero(self.present < before)
        self.ages[joined] = 1
        return [self.users[n] for n in joined], [self.users[n].id for n in left]

    def transmit(self, pairs: Iterable[tuple[str, str]]) -> list[Outcome]:
        """Plays the epoch, with each user on the channel that it is paired with."""
        costs = self._costs[self._before_starts + np.minimum(self.ages, self._lengths)]
        self.books.epochs += 1
        self.books.holding_cost += float(costs[self.present].sum())
        self._sensors.move_to(self.books.epochs)
        self.ages += 1
        self._rate_totals += self._living_rates
        luck = self._loss_rng.random(len(self.channels)).tolist()
        outcomes = []
        for user_id, channel_id in pairs:
            user, channel = self.user_index[user_id], self._channel_index[channel_id]
            # A grant that was planned ahead can name a user that has left since.
            if user in self._outages.silent or not self.present[user]:
                continue
            self.books.transmission_cost += self.channels[channel].transmission_cost
            if luck[channel] >= self.rates.item(channel, user):
                outcomes.append(Outcome(user_id, channel_id, False))
                continue
            epoch = self.books.epochs
            taken = self._sensors.newest.get(user, epoch)
            if taken <= self._sent[user]:
                outcomes.append(Outcome(user_id, channel_id, False, empty=True))
                continue
            self._sent[user] = taken
            self.ages[user] = min(self.ages[user], epoch - taken + 1)
            outcomes.append(Outcome(user_id, channel_id, True, sample_age_epochs=epoch - taken))
        return outcomes

    def _rates_at(self, epoch: int) -> Floats:
        rates = self._living_rates = self._radio.rates(epoch)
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
            radio = radios.Packets(scenario.trace)
        elif scenario.trace:
            radio = radios.Replay(scenario.trace, scenario.epochs)
        else:
            for n, user in enumerate(scenario.users.values()):
                shares[:, n] = link_rng.uniform(*bounds(user.link_quality), len(shares))
            rates = channel_rates[:, None] * shares
            for n, user in enumerate(scenario.users.values()):
                for channel_id, rate in user.success_rates.items():
                    m = self._channel_index[channel_id]
                    rates[m, n], shares[m, n] = rate, rate / (round(channel_rates[m], 9) or 1)
            radio = radios.Fixed(rates)
        interference: list[tuple[int, radios.Interference]] = []
        for m, channel in enumerate(scenario.channels.values()):
            if channel.changes:
                interference.append((m, radios.Jammer(channel.changes, channel.repeat_every)))
            if channel.bursts:
                interference.append((m, radios.GilbertElliott(channel.bursts, burst_rng)))
        return radios.Disturbed(radio, interference, shares) if interference else radio


def _streams(seed: int, purpose: int) -> list[np.random.Generator]:
    return np.random.default_rng([seed, purpose]).spawn(3)


def _drawn(value: float | list[float], rng: np.random.Generator) -> float:
    return float(rng.uniform(*bounds(value)))
