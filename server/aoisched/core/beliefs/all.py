"""All that an access point learns, and the order in which its parts hear a report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aoisched.core.arrays import Matrix
from aoisched.core.beliefs.estimator import Estimate, Estimator
from aoisched.core.beliefs.outages import Outages
from aoisched.core.beliefs.sampling import Sampling
from aoisched.core.beliefs.tally import Tally
from aoisched.core.limits import MAX_CHANNELS
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import Evidence
from aoisched.core.stateful import Kept, Stateful

# A report has a row for each channel, and one for each grant that was left unused.
_ALWAYS_NEWS = np.ones(2 * MAX_CHANNELS)


class Beliefs:
    def __init__(self, config: Config, estimator: type[Estimator], heeds_outages: bool) -> None:
        """Unless it `heeds_outages`, it only watches them."""
        self.config = config
        self.tally = Tally(config)
        self.estimator = estimator(config, self.tally)
        self.outages = Outages(config)
        self.heeds_outages = heeds_outages
        self.sampling: Sampling | None = None
        """None until a report tells of a sample that is not fresh."""

    def observe(self, evidence: Evidence) -> Matrix:
        """It returns the weights that `Outages.observe` gave to the rows."""
        rows = evidence.rows
        if evidence.tells_of_samples and self.sampling is None:
            self.sampling = Sampling(self.config, evidence.epoch)
        news = self.sampling.news(evidence) if self.sampling else _ALWAYS_NEWS
        rates = self.estimator.rates_of(rows)
        weights = self.outages.observe(evidence, rates, news)
        if self.sampling:
            hindsight = self.sampling.observe(evidence, rates, weights)
            if len(hindsight.pairs):
                self.estimator.revise(*hindsight)
                self.tally.revise(*hindsight)
        self.estimator.observe(evidence, weights)
        self.tally.observe(rows, weights, self.heeds_outages)
        return weights

    def estimate(self, epoch: int, clear: bool) -> Estimate:
        """The rates to decide by."""
        found = self.estimator.estimate(epoch, clear)
        if clear and self.estimator.per_link and len(absent := self.outages.absent_users()):
            # Their losses never count as clear, so only the mean rates tell their links apart.
            hopes = self.estimator.estimate(epoch).hopes[:, absent]
            found.hopes[:, absent] *= hopes / np.maximum(hopes.max(axis=0), 1e-300)
        return found

    def inherit(self, old: "Beliefs", channels: Kept, users: Kept, epoch: int) -> None:
        """Takes over what `old` has learned about the channels and users that remain."""
        self.tally.inherit(old.tally, channels, users)
        self.outages.inherit(old.outages, channels, users)
        if old.sampling:
            self.sampling = Sampling(self.config)
            self.sampling.inherit(old.sampling, channels, users)
        if type(self.estimator) is type(old.estimator):
            self.estimator.inherit(old.estimator, channels, users)
        else:
            self.estimator.start_from_tally(epoch)

    def state(self) -> dict[str, Any]:
        return {name: part.state() for name, part in self._parts().items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.sampling = Sampling(self.config) if "sampling" in state else None
        for name, part in self._parts().items():
            part.restore(state[name])

    def _parts(self) -> dict[str, Stateful]:
        names = "tally", "estimator", "outages", "sampling"
        return {name: part for name in names if (part := getattr(self, name))}
