"""All the parts of an access point that learn, and the order in which they hear a report."""

from collections.abc import Mapping
from functools import cached_property
from itertools import compress
from typing import Any

from aoisched.core import catalog
from aoisched.core.beliefs.attendance import Attendance
from aoisched.core.beliefs.forecast import Scale
from aoisched.core.beliefs.sampling import Sampling
from aoisched.core.estimators.base import Estimator
from aoisched.core.estimators.tally import Tally
from aoisched.core.learner import Evidence, Kept, Learner
from aoisched.core.network.config import Config
from aoisched.core.policies.base import Policy


class Knowledge:
    def __init__(self, config: Config) -> None:
        policy, estimator = catalog.parts(config)
        self.config = config
        self.tally = Tally(config)
        self.estimator: Estimator = estimator(config, self.tally)
        self.policy: Policy = policy(config)
        acts = policy.doubts_users and estimator.doubts_users
        self.attendance = Attendance(config, self.tally, acts=acts, per_link=estimator.per_link)
        self.sampling: Sampling | None = None
        """None until a report tells of a sample that is not fresh."""

    @cached_property
    def scale(self) -> Scale:
        """Built only for an access point that needs a forecast."""
        return Scale(self.config.tables)

    @property
    def has_forecast(self) -> bool:
        return "scale" in vars(self)

    def observe(self, evidence: Evidence) -> None:
        attendance = self.attendance
        absent = set(attendance.absent_users()) if attendance.acts else None
        if absent:
            for user in absent.intersection(compress(evidence.users, evidence.heard)):
                if attendance.was_reliable(user):
                    self.estimator.welcome_back(user)
        self.estimator.observe(evidence)
        fair = evidence
        if absent and not absent.isdisjoint(evidence.users):
            sent = zip(evidence.users, evidence.heard, strict=True)
            fair = evidence.only([heard or user not in absent for user, heard in sent])
        self.policy.observe(fair)
        if evidence.sample_ages and self.sampling is None:
            self.sampling = Sampling(self.config, evidence.epoch)
        if self.sampling:
            self.sampling.observe(evidence)
        attendance.observe(evidence)
        self.tally.observe(evidence)

    def inherit(self, old: "Knowledge", channels: Kept, users: Kept, epoch: int) -> None:
        """Takes over what `old` has learned about the channels and users that remain."""
        self.tally.inherit(old.tally, channels, users)
        self.attendance.inherit(old.attendance, channels, users)
        if old.sampling:
            self.sampling = Sampling(self.config)
            self.sampling.inherit(old.sampling, channels, users)
        if type(self.estimator) is type(old.estimator):
            self.estimator.inherit(old.estimator, channels, users)
        else:
            self.estimator.start_from_tally(epoch)
        if type(self.policy) is type(old.policy):
            self.policy.inherit(old.policy, channels, users)

    def state(self) -> dict[str, Any]:
        return {name: part.state() for name, part in self._parts().items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.sampling = Sampling(self.config) if "sampling" in state else None
        for name, part in self._parts().items():
            part.restore(state[name])

    def _parts(self) -> dict[str, Learner]:
        names = "tally", "estimator", "policy", "attendance", "sampling"
        return {name: part for name in names if (part := getattr(self, name))}
