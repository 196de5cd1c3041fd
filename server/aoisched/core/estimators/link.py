"""The `link` estimator: a rate for each user on each channel, which follows drift.

    channel's rate   c_m  = (Σ_n s_mn + 1) / (Σ_n a_mn + 1)
    user's factor    u_n  = (Σ_m s_mn + K) / (Σ_m a_mn·c_m + K)
    link's rate      ρ̂_mn = (s_mn + K·min(1, c_m·u_n)) / (a_mn + K)

The attempts a and successes s fade with the half-life, and are cut short when a rate is seen to
jump. Decisions are a little optimistic where evidence is thin, and every link is retried in time.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from aoisched.core.arrays import Floats, Ints
from aoisched.core.estimators import surprise
from aoisched.core.estimators.base import Belief, Estimator
from aoisched.core.estimators.tally import Tally
from aoisched.core.learner import Evidence, Kept
from aoisched.core.limits import check_limit
from aoisched.core.network.config import Config

MAX_LINKS = 524_288

PRIOR_ATTEMPTS = 3.0
"""K: what the channel and the user have shown elsewhere counts as so many attempts."""
OPTIMISM = 0.4
"""In standard errors."""
ATTEMPTS_AFTER_JUMP = 4.0
CHANNEL_RETRY_EPOCHS = 32
LINK_RETRY_EPOCHS = 1_000


class LinkEstimator(Estimator):
    per_link = True
    default_half_life = 1_000.0
    STATE: ClassVar[Mapping[str, str]] = {
        "epoch": "",
        "attempts": "mn",
        "successes": "mn",
        "link_alarms": "mn",
        "channel_alarms": "m",
        "retry_at": "mn",
    }

    def __init__(self, config: Config, tally: Tally) -> None:
        super().__init__(config, tally)
        channels, users = shape = config.shape
        self._half_life = config.policy.half_life_epochs or self.default_half_life
        # Retrying every link takes so many whole epochs, which must stay a small share.
        sweep = channels * users // max(config.capacity, 1)
        self._link_wait = max(LINK_RETRY_EPOCHS, 64 * sweep)
        self._channel_wait = CHANNEL_RETRY_EPOCHS * self.retry_stretch
        self._pooled: Floats | None = None

        self.epoch = 0
        """The evidence is weighted as of this epoch."""
        self.attempts = np.zeros(shape)
        self.successes = np.zeros(shape)
        self.link_alarms = np.zeros((*shape, 2))
        self.channel_alarms = np.zeros((channels, 2))
        # On the tally's clock. The first retries are spread out, not all at once.
        spread = np.arange(channels * users).reshape(shape) * 0.618034 % 1
        self.retry_at = self._link_wait * (0.5 + spread)

    @classmethod
    def check(cls, config: Config) -> None:
        channels, users = config.shape
        check_limit("estimator 'link': channels × users", channels * users, MAX_LINKS)

    @classmethod
    def footprint(cls, config: Config) -> int:
        return 64 * config.shape[0] * config.shape[1]

    def estimate(self, epoch: int) -> Belief:
        attempts, rates = self.attempts, self._rates()
        if epoch > self.epoch + 1:
            weight = self._weight(epoch - 1 - self.epoch)
            attempts = attempts * weight
            rates = pooled_rates(attempts, self.successes * weight)
        errors = standard_errors(rates, attempts)
        hopes = np.minimum(rates + OPTIMISM * errors, 1.0)
        stale = self.retry_at < self.tally.reports
        long_ago = self.tally.reports - self._channel_wait
        retried = [m for m, last in enumerate(self.tally.last_attempt) if last < long_ago]
        stale_links = stale if stale.any() else None
        return Belief(rates.copy(), hopes, retried, errors, stale_links)

    def welcome_back(self, user: int) -> None:
        self.attempts[:, user] = self.successes[:, user] = self.link_alarms[:, user] = 0
        self._pooled = None

    def observe(self, evidence: Evidence) -> None:
        epoch = evidence.epoch
        table = np.array((evidence.channels, evidence.users, evidence.heard), dtype=np.int64)
        channels, users, delivered = table[:, table[1] >= 0] if -1 in evidence.users else table
        links = channels * self.attempts.shape[1] + users
        self._watch_for_jumps(channels, links, delivered)
        if epoch > self.epoch:
            faded = self._weight(epoch - self.epoch)
            self.attempts *= faded
            self.successes *= faded
            self.epoch = epoch
        weight = self._weight(self.epoch - epoch)
        self.attempts.reshape(-1)[links] += weight
        self.successes.reshape(-1)[links] += weight * delivered
        self.retry_at.put(links, self.tally.reports + self._link_wait)
        self._pooled = None

    def _watch_for_jumps(self, channels: Ints, links: Ints, delivered: Ints) -> None:
        amounts = surprise.surprises(self._rates().take(links), delivered)
        own = surprise.accumulate(self.link_alarms, 2 * links + delivered, amounts)
        amounts *= own - amounts < surprise.LINK_SHARE
        common = surprise.accumulate(self.channel_alarms, 2 * channels + delivered, amounts)
        for position in (own > surprise.LINK_ALARM).nonzero()[0]:
            link = np.unravel_index(links[position], self.attempts.shape)
            self._cut_short(link)
            self.link_alarms[link] = np.minimum(self.link_alarms[link], surprise.LINK_SHARE + 1)
        for channel in channels[common > surprise.CHANNEL_ALARM]:
            self._cut_short(channel)
            self.link_alarms[channel] = self.channel_alarms[channel] = 0

    def _cut_short(self, where: Any) -> None:
        """Shrinks the evidence of a link, or of a whole channel, to that of a few attempts."""
        share = ATTEMPTS_AFTER_JUMP / max(self.attempts[where].sum(), ATTEMPTS_AFTER_JUMP)
        self.attempts[where] *= share
        self.successes[where] *= share

    def _rates(self) -> Floats:
        if self._pooled is None:
            self._pooled = pooled_rates(self.attempts, self.successes)
        return self._pooled

    def _weight(self, epochs: int) -> float:
        return float(0.5 ** (epochs / self._half_life))

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        self.retry_at += self.tally.reports
        super().inherit(old, channels, users)

    def start_from_tally(self, epoch: int) -> None:
        """Shares each channel's counts among the users, as thin evidence."""
        tally, users = self.tally, max(self.config.shape[1], 1)
        counted = np.array(tally.attempts) - tally.excused
        attempts = np.minimum(counted / users, PRIOR_ATTEMPTS)
        self.attempts[:] = attempts[:, None]
        self.successes[:] = (attempts * tally.successes / np.maximum(counted, 1))[:, None]
        self.retry_at += tally.reports
        self.epoch = max(epoch - 1, 0)


def pooled_rates(attempts: Floats, successes: Floats) -> Floats:
    """ρ̂ by the formulas above. All three are (M, N)."""
    total = np.add.reduce
    channel_rates = ((total(successes, 1) + 1.0) / (total(attempts, 1) + 1.0))[:, None]
    expected = total(attempts * channel_rates, 0)
    user_factors = (total(successes, 0) + PRIOR_ATTEMPTS) / (expected + PRIOR_ATTEMPTS)
    rates: Floats = channel_rates * (PRIOR_ATTEMPTS * user_factors)
    np.minimum(rates, PRIOR_ATTEMPTS, out=rates)
    rates += successes
    rates /= attempts + PRIOR_ATTEMPTS
    return rates


def standard_errors(rates: Floats, attempts: Floats) -> Floats:
    thinness = 1.0 / (attempts + (PRIOR_ATTEMPTS + 1))
    # As in Wilson's interval, the second term keeps a rate of 0 from looking certain.
    variances: Floats = (rates + thinness) * (1.0 - rates) * thinness
    return np.sqrt(variances, out=variances)
