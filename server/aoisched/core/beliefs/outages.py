"""Who and what is out. Fades, shadows, sleep, death, bursts and jams differ only in their length.

`formulas.outage` has the filter. Its clock ticks once a report, so it does not matter how the
epochs are numbered. The paper's model, that losses are independent, runs beside it, and decides for
as long as it predicts them as well.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from aoisched.core import tuning
from aoisched.core.arrays import IntMatrix, Matrix
from aoisched.core.formulas.outage import (
    ONSETS,
    OUT,
    Parts,
    learn,
    predict,
    recount,
    update,
    usually_up,
)
from aoisched.core.formulas.spectrum import Spectrum, spectrum_of
from aoisched.core.limits import MAX_LINKS
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import NOBODY, UNUSED, is_answer
from aoisched.core.stateful import Kept, Stateful
from aoisched.jit import kernel, routine

USER_LENGTHS = 6, 24, 100, 1_000, 5_000
CHANNEL_LENGTHS = 6, 24, 100, 500
LINK_LENGTHS = 10, 60
LASTING = 3
"""The first kind of a user's outage that is too long for a fade."""
FIRST_SHARE = 0.01
MEMORY = 1_000
"""The ticks over which the shares are learned."""
PROOF = 12.0
"""The log likelihood ratio at which this model takes over from the paper's, until it is 0 again."""
_LEARN_EVERY = 16

USER = np.dtype(
    [
        ("stuck", "f8", (len(USER_LENGTHS),)),  # The chance that the outage of its last poll lasts.
        ("back", "f8"),  # r, the chance that it was out at its last poll and is up now.
        ("time_back", "f8"),  # d, which is r times the epochs for which it has been up.
        ("last_turn", "i8"),  # The tick of its last grant, or when it last was unavailable.
        ("last_epoch", "i8"),  # The epoch of its latest poll.
        ("misses", "i8"),  # Since its last answer.
        ("is_absent", "i8"),  # It does not answer.
    ]
)
TOTALS = np.dtype(
    [
        ("ticks", "i8"),
        ("epoch", "i8"),  # The latest that has been reported.
        ("pace", "f8"),  # The epochs in a tick.
        ("last_answer", "i8"),  # The tick in which anyone was last heard.
        ("skipped", "f8"),  # The share of reports in which the radio let nobody use a grant.
        ("evidence", "f8"),  # CUSUM of the log likelihood ratio against the paper's model.
        ("is_trusted", "i8"),
        ("memory", "f8"),  # The same against this model's own stationary loss rate.
    ]
)
Users = Annotated[NDArray[Any], USER, 1]
Totals = Annotated[NDArray[Any], TOTALS, 1]

# The columns of a report's weights. What was known of each row's transmission:
MEAN_RATE = 0  # Its success rate under the paper's model.
CLEAR_RATE = 1  # Its success rate outside outages.
HAD_SAMPLE = 2  # The chance that the user had something to send.
PASSING = 3  # The chance that it had of getting through.
# And how it counts for the rates:
COUNTED = 4  # How far it was a transmission at all.
CLEAR = 5  # The same, while everything was up.
EXCUSED = 6  # 1 if it is the miss of a user that does not answer.
WEIGHT_COUNT = 7


class OutageModel(NamedTuple):
    users: Parts
    blocks: Parts
    """A jam takes blocks, and with them every channel that uses one."""
    links: Parts
    """Link (m, n) is part m·N + n."""
    has_links: bool
    """Links are left out where they would be too many."""
    learns_rates: bool
    spectrum: Spectrum
    polls: Users
    totals: Totals


class Outages(Stateful):
    STATE: ClassVar[Mapping[str, str]] = {
        "totals": "",
        "users": "n",
        "user_outages": "kkn",
        "block_outages": "*",
        "link_outages": "kkmn",
    }

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        channels, users = config.shape
        has_links = channels * users <= MAX_LINKS
        self.users: Users = np.zeros(users, USER)
        self.totals: Totals = np.zeros(1, TOTALS)
        self.totals["pace"] = 1
        learns_rates = len(config.known) < channels
        self.user_outages, user_parts = _new_parts(USER_LENGTHS, users)
        self.block_outages, block_parts = _new_parts(CHANNEL_LENGTHS, config.block_count)
        self.block_outages /= np.diff(config.block_starts).max(initial=1)
        self.link_outages, link_parts = _new_parts(LINK_LENGTHS, channels * has_links, users)
        parts = user_parts, block_parts, link_parts
        self.model = OutageModel(
            *parts, has_links, learns_rates, spectrum_of(config), self.users, self.totals
        )
        self.is_in_use = _refresh(self.model, True)
        """Whether decisions go by this model."""

    @classmethod
    def footprint(cls, config: Config) -> int:
        links = config.shape[0] * config.shape[1]
        return 3_000 + 400 * config.shape[1] + 200 * links * (links <= MAX_LINKS)

    @property
    def ticks(self) -> int:
        return int(self.totals["ticks"].item())

    @property
    def has_memory(self) -> bool:
        """Whether the losses have shown it beyond doubt. To beat the paper's model is not enough:
        that also happens where its rates are thin."""
        evidence, memory = self.totals[["evidence", "memory"]].item()
        return bool(evidence > 2 * PROOF and memory > PROOF)

    def pass_over(self, users: list[int]) -> None:
        """They are unavailable, so nobody outbids them."""
        turns, misses = self.users["last_turn"], self.users["misses"]
        turns[users] = np.where(misses[users], turns[users], self.ticks)

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.is_in_use = _refresh(self.model, False)

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        self.users["last_turn"] = old.ticks
        super().inherit(old, channels, users)
        blocks = Kept.between(old.config.block_index, self.config.block_index)
        self.block_outages[..., blocks.new] = old.block_outages[..., blocks.old]
        self.is_in_use = _refresh(self.model, False)


def _new_parts(lengths: tuple[int, ...], *shape: int) -> tuple[NDArray[np.float64], Parts]:
    """The state in that shape, and the same memory as kernels take it."""
    state, count = np.full((3, len(lengths), *shape), FIRST_SHARE), math.prod(shape)
    ends = 1 / np.array(lengths, float)
    return state, Parts(state.reshape(3, len(lengths), count), np.ones(count), ends)


@kernel
def _refresh(model: OutageModel, is_new: bool) -> bool:
    for parts in model.users, model.blocks, model.links:
        if is_new:
            learn(parts, 0.0)
        recount(parts)
    return is_in_use(model)


@routine
def is_in_use(model: OutageModel) -> bool:
    """It decides while it is trusted, and while some user is unlikely to be up."""
    is_heeded = model.learns_rates or model.totals[0].is_trusted
    for n, user in enumerate(model.polls):
        if user.is_absent or (is_heeded and user.misses and model.users.up[n] < tuning.UNLIKELY):
            return True
    return bool(model.totals[0].is_trusted)


@routine
def observe(model: OutageModel, epoch: int, rows: IntMatrix, weights: Matrix) -> None:
    """Takes one report. It reads the weights up to HAD_SAMPLE, and fills in the rest."""
    totals = model.totals[0]
    totals.ticks += 1
    is_latest = epoch > totals.epoch
    if is_latest:
        gap = min(epoch - totals.epoch, 100 * totals.pace) if totals.epoch else 1.0
        totals.pace += (gap - totals.pace) / min(totals.ticks, 100)
        totals.epoch = epoch
    used = _chance_of_use(model.users, totals, rows)

    for i in range(len(rows)):
        m, n, result, own = rows[i, 0], rows[i, 1], rows[i, 2], weights[i]
        own[COUNTED] = own[CLEAR] = result != UNUSED
        if n == NOBODY:
            continue
        user, is_heard = model.polls[n], is_answer(result)
        # The chance of an answer by this model, by its stationary state, and by the paper's.
        chance, usual, papers = used * model.users.up[n], used * usually_up(model.users, n), used
        if result != UNUSED:
            rate, sent = min(own[CLEAR_RATE], tuning.MOST_RATE), own[HAD_SAMPLE]
            up = model.users.up[n] * path_up(model, m, n)
            own[PASSING] = rate * up
            chance, papers = sent * rate * up, sent * own[MEAN_RATE]
            usual = sent * rate * _usually_up(model, m, n)
            if not is_heard:
                own[COUNTED] = sent * (1 - rate * up) / (1 - chance)
                own[CLEAR] = sent * (1 - rate) * up / (1 - chance)
        # A late report says little about a part that has been polled since.
        if epoch > user.last_epoch:
            if result == UNUSED:  # That speaks of the user alone.
                update(model.users, n, 1 / (1 - chance))
            else:
                _update_parts(model, m, n, chance, is_heard, is_latest)
            # A report in which no grant was used is one event, however many grants it had.
            if not user.is_absent and (rows[0, 2] != UNUSED or i == 0):
                _compare_models(totals, is_heard, chance, usual, papers)
            user.last_epoch, user.misses = epoch, 0 if is_heard else user.misses + 1
            others_answer = totals.last_answer >= max(user.last_turn, 1)
            is_gone = user.is_absent or (others_answer and _is_probably_gone(model, n))
            user.is_absent = is_gone and not is_heard
            note_poll(model, n, totals.ticks)
        own[EXCUSED] = user.is_absent and not is_heard

    tick(model)
    if totals.ticks % _LEARN_EVERY == 0:
        for parts in model.users, model.blocks, model.links:
            learn(parts, _LEARN_EVERY / min(totals.ticks + MEMORY / 4, MEMORY))


@routine
def path_up(model: OutageModel, m: int, n: int) -> float:
    """u_m·u_mn, the belief that both the channel and the user's link on it are up."""
    link = model.links.up[m * len(model.polls) + n] if model.has_links else 1.0
    return float(channel_up(model, m) * link)


@routine
def channel_up(model: OutageModel, m: int) -> float:
    """u_m, the belief that all of its blocks are up."""
    up = 1.0
    for at in range(model.spectrum.starts[m], model.spectrum.starts[m + 1]):
        up *= model.blocks.up[model.spectrum.blocks[at]]
    return up


@routine
def _usually_up(model: OutageModel, m: int, n: int) -> float:
    up = usually_up(model.links, m * len(model.polls) + n) if model.has_links else 1.0
    for at in range(model.spectrum.starts[m], model.spectrum.starts[m + 1]):
        up *= usually_up(model.blocks, model.spectrum.blocks[at])
    return usually_up(model.users, n) * up


@routine
def _update_parts(
    model: OutageModel, m: int, n: int, chance: float, is_heard: bool, is_latest: bool
) -> None:
    """After a poll that had this chance of an answer."""
    surprise = 0.0 if is_heard else 1 / (1 - chance)
    alibi = max(tuning.LEAST_ALIBI / max(channel_up(model, m), 1e-300), 1.0)
    update(model.users, n, 0.0 if is_heard else 1 / (1 - chance * alibi))
    if is_latest:
        update_channel(model, m, surprise)
    if model.has_links:
        update(model.links, m * len(model.polls) + n, surprise)


@routine
def update_channel(model: OutageModel, m: int, surprise: float) -> None:
    for at in range(model.spectrum.starts[m], model.spectrum.starts[m + 1]):
        update(model.blocks, model.spectrum.blocks[at], surprise)


@routine
def _chance_of_use(users: Parts, totals: Any, rows: IntMatrix) -> float:
    """That a user who is up uses its grant. If nobody did, the radio may have let nobody."""
    all_out = 1.0
    for i in range(len(rows)):
        all_out *= 1 - users.up[rows[i, 1]] if rows[i, 2] == UNUSED else 0.0
        if is_answer(rows[i, 2]):
            totals.last_answer = totals.ticks
    skipped = max(totals.skipped, 1 - tuning.MOST_RATE)
    if len(rows):
        was_skipped = skipped / (skipped + (1 - skipped) * all_out) if all_out else 0.0
        totals.skipped += (was_skipped - totals.skipped) / 20
    return float(1 - skipped if all_out else tuning.MOST_RATE)


@routine
def _compare_models(totals: Any, is_heard: bool, own: float, usual: float, papers: float) -> None:
    totals.memory = _cusum(totals.memory, is_heard, own, usual)
    totals.evidence = evidence = _cusum(totals.evidence, is_heard, own, papers)
    totals.is_trusted = evidence >= PROOF or (totals.is_trusted and evidence > 0)


@routine
def _cusum(total: float, is_heard: bool, own: float, other: float) -> float:
    """Adds the log likelihood ratio of two models, given the chance that each gave to an answer."""
    least = (1 - tuning.MOST_RATE) / 3
    own, other = (own, other) if is_heard else (1 - own, 1 - other)
    ratio = math.log(max(own, least) / max(other, least))
    return min(max(total + ratio, 0.0), 4 * PROOF)


@routine
def _is_probably_gone(model: OutageModel, n: int) -> bool:
    """Its outage is most likely a lasting one.

    Where rates are learned, that needs no trust in this model. The paper's model would predict a
    dead user just as well, by a rate that sinks to 0.
    """
    lasting = 0.0
    for k in range(LASTING, len(USER_LENGTHS)):
        lasting += model.users.kinds[OUT, k, n]
    return bool(lasting > 0.5 and (model.learns_rates or model.totals[0].is_trusted))


@routine
def note_poll(model: OutageModel, n: int, now: int) -> None:
    user = model.polls[n]
    user.back, user.time_back, user.last_turn = 0.0, 0.0, now
    for k in range(len(USER_LENGTHS)):
        user.stuck[k] = model.users.kinds[OUT, k, n]


@routine
def tick(model: OutageModel) -> None:
    onsets, ends, pace = model.users.kinds[ONSETS], model.users.ends, model.totals[0].pace
    for n, user in enumerate(model.polls):
        stays_up, returned = 1.0, 0.0
        for k in range(len(USER_LENGTHS)):
            stays_up -= onsets[k, n]
            returned += user.stuck[k] * ends[k]
            user.stuck[k] *= 1 - ends[k]
        user.back = user.back * stays_up + returned
        user.time_back = user.time_back * stays_up + user.back * pace
    for parts in model.users, model.blocks, model.links:
        predict(parts)
