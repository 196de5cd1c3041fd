"""Who and what is out. Fades, shadows, sleep, death, bursts and jams differ only in their length.

`formulas.outage` has the model. Its clock ticks once a report, so it does not matter how the epochs
are numbered. The paper's model, that losses are independent, runs beside it, and decides for as
long as it predicts them as well.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from aoisched.core.arrays import Floats, IntMatrix, Ints, Matrix
from aoisched.core.compiled import allocating_kernel, kernel, routine
from aoisched.core.formulas.outage import (
    Parts,
    PlainParts,
    learn,
    predict,
    recount,
    update,
    usually_up,
)
from aoisched.core.limits import MAX_LINKS
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import NOBODY, UNUSED, Evidence, is_answer
from aoisched.core.stateful import Kept, Stateful

USER_LENGTHS = 6, 24, 100, 1_000, 5_000
CHANNEL_LENGTHS = 6, 24, 100, 500
LINK_LENGTHS = 10, 60
LASTING = 3
"""The first kind of a user's outage that is too long for a fade."""
JAMS = 2
"""And of a channel's."""
FIRST_SHARE = 0.01
MEMORY = 1_000
"""The ticks over which the shares are learned."""
MOST_RATE = 0.97
"""Nothing is sure to arrive, or one loss would prove an outage."""
LEAST_ALIBI = 0.5
"""A user is blamed as if its channel were at least so likely to be up. Or else a few dead users
that keep every grant would look like a jam for ever."""
PROOF = 12.0
"""The log likelihood ratio at which this model takes over from the paper's, until it is 0 again."""
SURE = 2 * PROOF
"""Below it, the model is used only while some user has missed twice in a row."""
HANDICAP = 0.002
"""It must predict each outcome so much better, or the simpler one wins in the end."""

_LEARN_EVERY = 16

USER = np.dtype(
    [
        ("stuck", "f8", (len(USER_LENGTHS),)),  # Still in the outage of its last poll.
        ("back", "f8"),  # r: it was out then, and is up now.
        ("time_back", "f8"),  # d: r, times the epochs for which it has been up.
        ("last_turn", "i8"),  # The tick of its last grant, or when it last was unavailable.
        ("misses", "i8"),  # Since its last answer.
        ("is_absent", "i8"),  # It does not answer.
    ]
)
WHOLE = np.dtype(
    [
        ("ticks", "i8"),
        ("epoch", "i8"),  # Of the latest tick.
        ("pace", "f8"),  # The epochs in a tick.
        ("last_answer", "i8"),  # The tick in which anyone was last heard.
        ("skipped", "f8"),  # The share of reports in which the radio let nobody use a grant.
        ("evidence", "f8"),  # The CUSUM of the log likelihood ratio.
        ("is_trusted", "i8"),
        ("memory", "f8"),  # The same against its own long-run chances, which have none.
    ]
)
Users = Annotated[NDArray[Any], USER, 1]
Whole = Annotated[NDArray[Any], WHOLE, 1]

# The columns of a report's weights.
COUNTED, CLEAR, EXCUSED, PASSING = range(4)


class Model(NamedTuple):
    users: Parts
    channels: Parts
    links: Parts
    """Link (m, n) is part m·N + n. There are none where they would be too many."""


Plain = tuple[PlainParts, PlainParts, PlainParts]
"""A model as kernels take it: Numba needs four times as long to check named tuples."""


def plain(model: Model) -> Plain:
    return model.users[:], model.channels[:], model.links[:]


@routine
def named(model: Plain) -> Model:
    return Model(Parts(*model[0]), Parts(*model[1]), Parts(*model[2]))


class Summary(NamedTuple):
    shares: Floats
    """Of the recent time, in outages."""
    lengths: Floats
    """Of one, in epochs."""


class Outages(Stateful):
    STATE: ClassVar[Mapping[str, str]] = {
        "whole": "",
        "users": "n",
        "user_outages": "kkn",
        "channel_outages": "kkm",
        "link_outages": "kkmn",
    }

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        channels, users = config.shape
        links = config.shape if channels * users <= MAX_LINKS else (0, 0)
        self.users: Users = np.zeros(users, USER)
        self.whole: Whole = np.zeros(1, WHOLE)
        self.whole["pace"] = 1
        self._learns_rates = len(config.known) < channels
        self._give_credit()
        # Each holds b_k, the shares and the onsets.
        self.user_outages = np.full((3, len(USER_LENGTHS), users), FIRST_SHARE)
        self.channel_outages = np.full((3, len(CHANNEL_LENGTHS), channels), FIRST_SHARE)
        self.link_outages = np.full((3, len(LINK_LENGTHS), *links), FIRST_SHARE)
        parts, self._shares = [], []
        for state, lengths in (
            (self.user_outages, USER_LENGTHS),
            (self.channel_outages, CHANNEL_LENGTHS),
            (self.link_outages, LINK_LENGTHS),
        ):
            out, shares, onsets = state.reshape(3, len(lengths), -1)
            parts.append(Parts(out, np.ones(out.shape[1]), onsets, 1 / np.array(lengths, float)))
            self._shares.append(shares)
        self.model = Model(*parts)
        self._plain = plain(self.model)
        self.is_in_use = False
        """Whether decisions go by this model."""
        self._ticks = 0
        self._learn(0.0)

    @classmethod
    def footprint(cls, config: Config) -> int:
        links = config.shape[0] * config.shape[1]
        return 3_000 + 400 * config.shape[1] + 200 * links * (links <= MAX_LINKS)

    @property
    def has_memory(self) -> bool:
        """Whether the losses have shown it beyond doubt. To beat the paper's model is not enough:
        that also happens where its rates are thin."""
        return bool(self.whole["evidence"].item() > SURE and self.whole["memory"].item() > PROOF)

    @property
    def pace(self) -> float:
        """The epochs from one report to the next, lately."""
        return float(self.whole["pace"].item())

    def observe(self, evidence: Evidence, rates: Matrix, news: Floats) -> Matrix:
        """For each row, `rates` has the mean and the clear rate, and `news` the chance that there
        was anything to send. It returns each row's weights:

        COUNTED  how far it was a transmission at all
        CLEAR    the same, while everything was up
        EXCUSED  1 if it is the miss of a user that does not answer
        PASSING  the chance that a transmission had of getting through
        """
        weights = np.zeros((len(rates), 4))
        self.is_in_use = _observe(
            self._plain, self.users, self.whole, evidence.epoch, evidence.rows, rates, news, weights
        )
        self._ticks += 1
        if self._ticks % _LEARN_EVERY == 0:
            self._learn(_LEARN_EVERY / min(self._ticks + MEMORY / 4, MEMORY))
        return weights

    def pass_over(self, users: list[int]) -> None:
        """They are unavailable, so nobody outbids them."""
        turns, misses = self.users["last_turn"], self.users["misses"]
        turns[users] = np.where(misses[users], turns[users], self._ticks)

    def absent_users(self) -> Ints:
        return self.users["is_absent"].nonzero()[0]

    def unjammed(self) -> Floats:
        """For each channel, the belief that it is not in an outage too long for a fade."""
        unjammed: Floats = 1 - self.model.channels.out[JAMS:].sum(axis=0)
        return unjammed

    def summaries(self) -> list[Summary]:
        """For each user, for each channel, and one for all links."""
        pace, levels = self.pace, zip(self.model, self._shares, (False, False, True), strict=True)
        return [
            Summary(*_summary(shares, parts.ends, pace, is_pooled))
            for parts, shares, is_pooled in levels
        ]

    def _give_credit(self) -> None:
        """A learned rate would sink to explain a user that is dead from the start. So where rates
        are learned, it is the paper's model that has to prove itself."""
        if self._learns_rates:
            self.whole["evidence"], self.whole["is_trusted"] = PROOF, True

    def _learn(self, step: float) -> None:
        for parts, shares in zip(self.model, self._shares, strict=True):
            _learn(parts, shares, step)

    def _derive(self) -> None:
        self._ticks = self.whole["ticks"].item()
        self.is_in_use = _is_in_use(self.users, self.whole)
        for parts in self.model:
            _recount(parts)

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self._derive()

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        self.users["last_turn"] = old._ticks
        super().inherit(old, channels, users)
        if not (old._learns_rates or self.whole["is_trusted"].item()):
            self._give_credit()
        self._derive()


@kernel
def _observe(
    beliefs: Plain,
    users: Users,
    wholes: Whole,
    epoch: int,
    rows: IntMatrix,
    rates: Matrix,
    news: Floats,
    weights: Matrix,
) -> bool:
    model, whole = named(beliefs), wholes[0]
    whole.ticks += 1
    if epoch > whole.epoch:
        gap = min(epoch - whole.epoch, 100 * whole.pace) if whole.epoch else 1.0
        whole.pace += (gap - whole.pace) / min(whole.ticks, 100)
        whole.epoch = epoch
    used = _chance_of_use(model.users, whole, rows)

    for i in range(len(rows)):
        m, n, result = rows[i, 0], rows[i, 1], rows[i, 2]
        weights[i, COUNTED] = weights[i, CLEAR] = result != UNUSED
        if n == NOBODY:
            continue
        user, is_heard = users[n], is_answer(result)
        if result == UNUSED:  # That speaks of the user alone.
            plain, chance = used, used * model.users.up[n]
            usual = used * usually_up(model.users, n)
            update(model.users, n, 1 / (1 - chance))
        else:
            rate, up = min(rates[i, 1], MOST_RATE), _chance_up(model, m, n, len(users))
            plain, chance = news[i] * rates[i, 0], news[i] * rate * up
            usual = news[i] * rate * _usually_up(model, m, n, len(users))
            weights[i, PASSING] = rate * up
            if not is_heard:
                weights[i, COUNTED] = news[i] * (1 - rate * up) / (1 - chance)
                weights[i, CLEAR] = news[i] * (1 - rate) * up / (1 - chance)
            _update_all(model, m, n, len(users), news[i] * rate, is_heard)
        # A report in which no grant was used is one event, however many grants it had.
        if not user.is_absent and (rows[0, 2] != UNUSED or i == 0):
            whole.memory = _cusum(whole.memory, is_heard, chance, usual)
            whole.evidence = _cusum(whole.evidence, is_heard, chance, plain)
            whole.is_trusted = whole.evidence >= PROOF or (whole.is_trusted and whole.evidence > 0)
        if is_heard:
            user.misses = user.is_absent = 0
        else:
            user.misses += 1
            user.is_absent |= whole.is_trusted and _is_gone(model.users, user, n, whole)
            weights[i, EXCUSED] = user.is_absent
        note_poll(model.users, user, n, whole.ticks)

    tick(model, users, whole.pace)
    return _is_in_use(users, wholes)


@kernel
def _is_in_use(users: Users, wholes: Whole) -> bool:
    for n in range(len(users)):
        if users[n].is_absent or (wholes[0].is_trusted and users[n].misses > 1):
            return True
    return bool(wholes[0].evidence > SURE)


@routine
def _chance_of_use(parts: Parts, whole: Any, rows: IntMatrix) -> float:
    """That a user who is up uses its grant. If nobody did, the radio may have let nobody."""
    all_out = 1.0
    for i in range(len(rows)):
        all_out *= 1 - parts.up[rows[i, 1]] if rows[i, 2] == UNUSED else 0.0
        if is_answer(rows[i, 2]):
            whole.last_answer = whole.ticks
    skipped = max(whole.skipped, 1 - MOST_RATE)
    if len(rows):
        was_skipped = skipped / (skipped + (1 - skipped) * all_out) if all_out else 0.0
        whole.skipped += (was_skipped - whole.skipped) / 20
    return 1 - skipped if all_out else MOST_RATE


@routine
def _cusum(total: float, is_heard: bool, own: float, other: float) -> float:
    """Adds the log likelihood ratio of two models, given the chance that each gave to an answer."""
    least = (1 - MOST_RATE) / 3
    own, other = (own, other) if is_heard else (1 - own, 1 - other)
    ratio = math.log(max(own, least) / max(other, least)) - HANDICAP
    return min(max(total + ratio, 0.0), 2 * SURE)


@routine
def _is_gone(parts: Parts, user: Any, n: int, whole: Any) -> bool:
    """Its outage is most likely a lasting one, and others have been heard since its last turn."""
    lasting = 0.0
    for k in range(LASTING, len(parts.out)):
        lasting += parts.out[k, n]
    return lasting > 0.5 and bool(whole.last_answer >= max(user.last_turn, 1))


@routine
def _chance_up(model: Model, m: int, n: int, user_count: int) -> float:
    """u_n·u_m·u_mn."""
    link = model.links.up[m * user_count + n] if len(model.links.up) else 1.0
    return float(model.users.up[n] * model.channels.up[m] * link)


@routine
def _usually_up(model: Model, m: int, n: int, user_count: int) -> float:
    link = usually_up(model.links, m * user_count + n) if len(model.links.up) else 1.0
    return usually_up(model.users, n) * usually_up(model.channels, m) * link


@routine
def _update_all(model: Model, m: int, n: int, user_count: int, rate: float, is_heard: bool) -> None:
    """After a poll that would have been heard by the chance `rate`, if everything was up."""
    link = model.links.up[m * user_count + n] if len(model.links.up) else 1.0
    chance, channel = rate * model.users.up[n] * link, model.channels.up[m]
    surprise = 0.0 if is_heard else 1 / (1 - chance * channel)
    update(model.users, n, 0.0 if is_heard else 1 / (1 - chance * max(channel, LEAST_ALIBI)))
    update(model.channels, m, surprise)
    if len(model.links.up):
        update(model.links, m * user_count + n, surprise)


@routine
def note_poll(parts: Parts, user: Any, n: int, now: int) -> None:
    user.back = user.time_back = 0.0
    user.last_turn = now
    for k in range(len(parts.out)):
        user.stuck[k] = parts.out[k, n]


@routine
def tick(model: Model, users: Users, pace: float) -> None:
    ends, onsets = model.users.ends, model.users.onsets
    for n in range(len(users)):
        user, stays_up, returned = users[n], 1.0, 0.0
        for k in range(len(ends)):
            stays_up -= onsets[k, n]
            returned += user.stuck[k] * ends[k]
            user.stuck[k] *= 1 - ends[k]
        user.back = user.back * stays_up + returned
        user.time_back = user.time_back * stays_up + user.back * pace
    predict(model.users)
    predict(model.channels)
    predict(model.links)


@kernel
def _learn(parts: Parts, shares: Matrix, step: float) -> None:
    learn(parts, shares, step)
    recount(parts)


@allocating_kernel
def _summary(shares: Matrix, ends: Floats, pace: float, is_pooled: bool) -> tuple[Floats, Floats]:
    count = shares.shape[1]
    totals = np.zeros(1 if is_pooled else count)
    lengths, weight = np.zeros(len(totals)), 1 / max(count, 1) if is_pooled else 1.0
    for k in range(len(shares)):
        for p in range(count):
            totals[0 if is_pooled else p] += weight * shares[k, p]
            lengths[0 if is_pooled else p] += weight * shares[k, p] * ends[k]
    for p in range(len(totals)):  # So far, the lengths hold how many end in a tick.
        lengths[p] = pace * totals[p] / (lengths[p] + 1e-300)
    return totals, lengths


@kernel
def _recount(parts: Parts) -> None:
    recount(parts)
