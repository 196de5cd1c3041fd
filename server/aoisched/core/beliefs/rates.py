"""The success rates, learned for each channel or for each link.

Everything has two rates. The *mean* rate is the paper's ρ̂. The *clear* rate holds outside outages:
for it, a loss counts only by the chance that everything was up. With attempts a and successes s:

    a channel's rate   c_m  = (s_m + 1) / (a_m + 1)
    a user's factor    f_n  = (Σ_m s_mn + K) / (Σ_m a_mn·c_m·r_mn + K)
    a link's rate      ρ̂_mn = (s_mn + K·min(1, c_m·r_mn·f_n)) / (a_mn + K)

r_mn is 1 unless channels overlap. Then it is how well the user does in the channel's *format*,
against its best format. A packet that is too long for one small unit is too long for all of them.

The counts of links fade with a half-life, so their rates follow drift.
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from aoisched.core import tuning
from aoisched.core.arrays import Cube, Floats, IntMatrix, Ints, Matrix
from aoisched.core.beliefs.outages import CLEAR, CLEAR_RATE, COUNTED, EXCUSED, MEAN_RATE, MEMORY
from aoisched.core.formulas.spectrum import formats_of, in_turns
from aoisched.core.limits import MAX_LINKS, check_limit
from aoisched.core.messages import EMPTY
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import NOBODY, UNUSED, is_answer
from aoisched.core.stateful import Kept, Stateful
from aoisched.jit import allocating_kernel, allocating_routine, routine

PRIOR_ATTEMPTS = 3.0
"""K: what the channel and the user have shown elsewhere counts as so many attempts."""

# The layers of the links' counts.
TRIALS, CLEAR_TRIALS, SUCCESSES = range(3)
TALLY = np.dtype(
    [
        ("attempts", "i8"),
        ("successes", "i8"),
        ("excused", "i8"),  # The losses that are put down to a user that did not answer.
        ("empties", "i8"),  # The successes that brought nothing new.
        ("last_attempt", "i8"),  # The tick of the latest that is not excused.
        ("misses", "i8"),  # Since its last success.
        ("trials", "f8"),  # The attempts that are not excused. An unheard one counts in part.
        ("clear_trials", "f8"),  # Those outside outages. They fade, as the outages' shares do,
        ("clear_successes", "f8"),  # and so do these.
    ]
)
Tally = Annotated[NDArray[Any], TALLY, 1]


class RateModel(NamedTuple):
    given: Floats
    """The known rates, and NaN for the other channels."""
    channels: Tally
    prior: float
    per_link: bool
    format_count: int
    formats: Ints
    links: Cube
    half_life: float
    epoch: Ints
    """The one epoch as of which the links' counts have faded."""


class Estimator(Stateful):
    """`channel`: one rate a channel, without the losses of users that do not answer."""

    per_link: ClassVar[bool] = False
    prior: ClassVar[float] = 1.0
    """The successful attempts that a channel starts with."""
    is_the_papers: ClassVar[bool] = False
    """Whether it knows of no outages, and probes no channel."""
    default_half_life: ClassVar[float] = 0.0
    """0 for an estimator that never forgets."""
    STATE: ClassVar[Mapping[str, str]] = {"channels": "m", "links": "kmn", "epoch": ""}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.channels: Tally = np.zeros(len(config.channels), TALLY)
        self.links = np.zeros((3, *config.shape) if self.per_link else (3, 0, 0))
        self.epoch = np.zeros(1, np.int64)
        half_life = float(config.policy.half_life_epochs or self.default_half_life)
        formats = formats_of(config)
        self.probe_order = in_turns(formats)
        own = (
            self.prior,
            self.per_link,
            int(formats.max(initial=-1)) + 1,
            formats,
            self.links,
            half_life,
            self.epoch,
        )
        self.model = RateModel(config.given_rates, self.channels, *own)

    def estimate(self, epoch: int, clear: bool = False) -> Matrix:
        """The mean rates or the clear ones, (M, 1) or (M, N). A known rate is given as it is."""
        rates = np.empty(self.config.shape if self.per_link else (len(self.channels), 1))
        _estimate(self.model, epoch, clear, rates)
        return rates


class EmpiricalEstimator(Estimator):
    """The paper's ρ̂: 1 at first, then successes over attempts. One early loss can end a channel."""

    prior = 0.0
    is_the_papers = True


class LinkEstimator(Estimator):
    per_link = True
    default_half_life = 1_000.0

    @classmethod
    def check(cls, config: Config) -> None:
        channels, users = config.shape
        check_limit("estimator 'link': channels × users", channels * users, MAX_LINKS)

    @classmethod
    def footprint(cls, config: Config) -> int:
        return 64 * config.shape[0] * config.shape[1]

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        """After another estimator, each channel's counts are shared out as thin evidence."""
        super().inherit(old, channels, users)
        if not old.per_link:
            trials, successes = self.channels["trials"], self.channels["successes"]
            attempts = np.minimum(trials / max(self.config.shape[1], 1), PRIOR_ATTEMPTS)
            self.links[:] = attempts[:, None]
            self.links[SUCCESSES] *= (successes / np.maximum(trials, 1))[:, None]


@allocating_kernel
def _estimate(model: RateModel, epoch: int, clear: bool, rates: Matrix) -> None:
    layer, weight = int(clear), _faded(model, max(epoch - 1 - model.epoch[0], 0))
    channels, priors = np.empty((2, len(rates))), np.empty((3, len(rates)))
    _fill_channel_rates(model, weight, channels)
    for n in range(rates.shape[1]):
        if model.per_link:
            _fill_priors(model, layer, weight, channels, n, priors)
        for m in range(len(rates)):
            rates[m, n] = channels[layer, m]
            if model.per_link and np.isnan(model.given[m]):
                rates[m, n] = _link_rate(model.links, layer, weight, priors[0, m], m, n)


@allocating_routine
def look_up(model: RateModel, rows: IntMatrix, weights: Matrix) -> None:
    """Fills in the MEAN_RATE and the CLEAR_RATE of a report's rows."""
    channels, priors = np.empty((2, len(model.given))), np.empty((3, len(model.given)))
    _fill_channel_rates(model, 1.0, channels)
    for i in range(len(rows)):
        m, n = rows[i, 0], rows[i, 1]
        for layer, column in (TRIALS, MEAN_RATE), (CLEAR_TRIALS, CLEAR_RATE):
            weights[i, column] = channels[layer, m]
            if model.per_link and np.isnan(model.given[m]) and n != NOBODY:
                _fill_priors(model, layer, 1.0, channels, n, priors)
                weights[i, column] = _link_rate(model.links, layer, 1.0, priors[0, m], m, n)


@routine
def _fill_channel_rates(model: RateModel, weight: float, out: Matrix) -> None:
    """The mean rates and the clear ones, from links' counts that have faded to `weight`."""
    for m, tally in enumerate(model.channels):
        trials, successes = tally.trials, float(tally.successes)
        clear_trials, clear_successes = tally.clear_trials, tally.clear_successes
        if model.per_link:
            trials = clear_trials = successes = 0.0
            for n in range(model.links.shape[2]):
                trials += weight * model.links[TRIALS, m, n]
                clear_trials += weight * model.links[CLEAR_TRIALS, m, n]
                successes += weight * model.links[SUCCESSES, m, n]
            clear_successes = successes
        trials += model.prior
        out[0, m] = (successes + model.prior) / trials if trials else 1.0
        out[1, m] = (clear_successes + tuning.CLEAR_PRIOR) / (clear_trials + tuning.CLEAR_PRIOR)
        if not np.isnan(model.given[m]):
            out[0, m] = out[1, m] = model.given[m]


@routine
def _fill_priors(
    model: RateModel, layer: int, weight: float, channels: Matrix, n: int, out: Matrix
) -> None:
    """c_m·r_mn·f_n, in the first row of `out`. The other two are room to work in."""
    links, formats, (priors, heard, expected) = model.links, model.formats, out
    count, best = len(formats), 0.0
    for kind in range(model.format_count):
        heard[kind] = expected[kind] = 1.0
    for m in range(count if model.format_count > 1 else 0):
        heard[formats[m]] += weight * links[SUCCESSES, m, n]
        expected[formats[m]] += weight * links[TRIALS, m, n] * channels[TRIALS, m]
    for kind in range(model.format_count):
        heard[kind] = min(heard[kind] / expected[kind], 1.0)
        best = max(best, heard[kind])
    successes = trials = tuning.CLEAR_PRIOR if layer == CLEAR_TRIALS else PRIOR_ATTEMPTS
    for kind in range(model.format_count):
        heard[kind] /= best
    for m in range(count):
        priors[m] = channels[layer, m] * heard[formats[m]]
        trials += weight * links[layer, m, n] * priors[m]
        successes += weight * links[SUCCESSES, m, n]
    for m in range(count):
        priors[m] *= successes / trials


@routine
def _link_rate(links: Cube, layer: int, weight: float, prior: float, m: int, n: int) -> float:
    k = tuning.CLEAR_PRIOR if layer == CLEAR_TRIALS else PRIOR_ATTEMPTS
    successes = weight * links[SUCCESSES, m, n] + k * min(prior, 1.0)
    return float(min(successes / (weight * links[layer, m, n] + k), 1.0))


@routine
def _faded(model: RateModel, epochs: int) -> float:
    return float(0.5 ** (epochs / model.half_life)) if model.per_link else 1.0


@routine
def count(
    model: RateModel, epoch: int, tick: int, rows: IntMatrix, weights: Matrix, excuses: bool
) -> None:
    """Takes one report. It `excuses` the losses of users that do not answer, or counts them."""
    now, links = max(model.epoch[0], epoch), model.links
    kept, fresh = _faded(model, now - model.epoch[0]), _faded(model, now - epoch)
    model.epoch[0] = now
    for layer in range(3):
        for m in range(links.shape[1]):
            for n in range(links.shape[2]):
                links[layer, m, n] *= kept
    for i in range(len(rows)):
        m, n, result, own = rows[i, 0], rows[i, 1], rows[i, 2], weights[i]
        if result == UNUSED:
            continue
        tally, is_heard, is_excused = model.channels[m], is_answer(result), excuses * own[EXCUSED]
        tally.attempts += 1
        tally.last_attempt = tally.last_attempt if is_excused else tick
        tally.successes += is_heard
        tally.misses = 0 if is_heard else tally.misses + 1
        tally.empties += result == EMPTY
        tally.excused += is_excused > 0
        tally.trials += 0.0 if is_excused else own[COUNTED]
        kept = 1 - own[CLEAR] / MEMORY
        tally.clear_trials = kept * tally.clear_trials + own[CLEAR]
        tally.clear_successes = kept * tally.clear_successes + is_heard
        if model.per_link and n != NOBODY:
            links[TRIALS, m, n] += fresh * own[COUNTED]
            links[CLEAR_TRIALS, m, n] += fresh * own[CLEAR]
            links[SUCCESSES, m, n] += fresh * is_heard


@routine
def revise(model: RateModel, m: int, n: int, losses: float, clear_losses: float) -> None:
    """An earlier transmission was so much more of a loss than it seemed, or less if negative."""
    tally, links = model.channels[m], model.links
    tally.trials = max(tally.trials + losses, tally.successes)
    tally.clear_trials = max(tally.clear_trials + clear_losses, tally.clear_successes)
    if model.per_link:
        for layer, more in (TRIALS, losses), (CLEAR_TRIALS, clear_losses):
            links[layer, m, n] = max(links[layer, m, n] + more, links[SUCCESSES, m, n])
