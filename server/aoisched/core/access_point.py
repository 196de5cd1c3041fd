"""One access point's state, and the rules for epochs.

access_point = AccessPoint(Config.of("hall", users, channels))
decision = access_point.schedule(Question(epoch=1))
access_point.report(Report(1, [("pump", "11", True)]))

Every method checks all that it is given before it changes anything.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoisched.core import catalog
from aoisched.core.beliefs.ages import Ages
from aoisched.core.epochs.ledger import EpochRecord, Ledger
from aoisched.core.errors import ConflictingReportError, EpochClosedError, InvalidError
from aoisched.core.estimators.base import Estimator
from aoisched.core.estimators.tally import Tally
from aoisched.core.learner import Kept
from aoisched.core.limits import LATE_REPORT_EPOCHS, MAX_EPOCH
from aoisched.core.messages import Assignment, Decision, Progress, Question, Report
from aoisched.core.network.config import Change, Config
from aoisched.core.network.roster import Resolved, Roster
from aoisched.core.policies.base import Policy, Situation

_REMEMBERED_UPDATES = 64


class StepResult(NamedTuple):
    record: EpochRecord | None
    """What the reported epoch cost."""
    decision: Decision | None
    progress: Progress | None
    """None if the call only repeated earlier ones."""


class AccessPoint:
    def __init__(self, config: Config) -> None:
        policy, estimator = catalog.parts(config)
        self.config = config
        self.epoch = 0
        """The first epoch that is not closed; 0 until the first call has named one."""
        self.ages = Ages(config.tables, np.ones(len(config.user_ids), dtype=np.int64))
        self.ledger = Ledger()
        self.roster = Roster(config)
        self.tally = Tally(config)
        self.estimator: Estimator = estimator(config, self.tally)
        self.policy: Policy = policy(config)
        self._decision: Decision | None = None
        self._update_ids: list[str] = []

    def schedule(self, question: Question) -> Decision:
        decision = self.step(None, question).decision
        assert decision is not None
        return decision

    def report(self, report: Report) -> EpochRecord:
        record = self.step(report, None).record
        assert record is not None
        return record

    def step(
        self, report: Report | None, question: Question | None, answer: Decision | None = None
    ) -> StepResult:
        """Applies the report and then answers the question: both, or neither.

        A replay passes the `answer` that was given at the time.
        """
        record = resolved = decision = None
        fingerprint, epoch = b"", self.epoch
        if report is not None:
            fingerprint = report.fingerprint()
            if (record := self._repeated(report, fingerprint)) is None:
                resolved = self.roster.resolve(report, self.ledger.epoch_count)
                epoch = max(epoch, report.epoch + 1)
        if question is not None:
            unavailable = self.roster.unavailable(question, self.ledger.epoch_count)
            epoch = self._epoch_to_decide(question, epoch)

        if resolved is not None:
            record = self._apply(resolved, fingerprint)
        if question is not None:
            if self._decision is not None and self._decision.epoch == epoch:
                question = None
            else:
                self._close_before(epoch)
                if answer is None or self.policy.learns_by_deciding:
                    self._decision = Decision(epoch, self._decide(*unavailable))
                self._decision = answer or self._decision
            decision = self._decision
        if resolved is None and question is None:
            return StepResult(record, decision, None)
        progress = Progress(resolved and report, question, question and decision)
        return StepResult(record, decision, progress)

    def _repeated(self, report: Report, fingerprint: bytes) -> EpochRecord | None:
        """The record of this very report, if it came before."""
        if not 1 <= report.epoch <= MAX_EPOCH:
            raise InvalidError(
                f"the report's epoch is {report.epoch}; it must be from 1 to {MAX_EPOCH}"
            )
        if report.epoch < self.epoch - LATE_REPORT_EPOCHS:
            raise EpochClosedError(
                f"epoch {report.epoch} is not among the latest {LATE_REPORT_EPOCHS}, "
                "so it can no longer be reported",
                self.epoch,
            )
        record = self.ledger.latest.get(report.epoch)
        if record is None or not record.fingerprint:
            return None
        if record.fingerprint != fingerprint:
            raise ConflictingReportError(f"epoch {report.epoch} has a different report already")
        return record

    def _epoch_to_decide(self, question: Question, first_open: int) -> int:
        epoch = question.epoch or max(first_open, 1)
        if not 1 <= epoch <= MAX_EPOCH:
            raise InvalidError(f"epoch is {epoch}; it must be from 1 to {MAX_EPOCH}, or 0")
        if epoch < first_open and (self._decision is None or self._decision.epoch != epoch):
            raise EpochClosedError(f"epoch {epoch} is closed", max(self.epoch, 1))
        return epoch

    def _apply(self, resolved: Resolved, fingerprint: bytes) -> EpochRecord:
        evidence, refreshed, transmission_cost = resolved
        if evidence.epoch < self.epoch:
            record = self.ledger.add_late(evidence.epoch, transmission_cost, fingerprint)
            self.ages = self.ages.later(0, refreshed, self.epoch - evidence.epoch)
        else:
            self._close_before(evidence.epoch)
            record = EpochRecord(self.ages.holding_cost(), transmission_cost, fingerprint)
            self.ledger.close_reported(self.epoch, record)
            self.epoch += 1
            self.ages = self.ages.later(1, refreshed)
        self.estimator.observe(evidence)
        self.policy.observe(evidence)
        self.tally.observe(evidence)
        return record

    def _close_before(self, epoch: int) -> None:
        """Closes the epochs that had no report. The very first epoch has none before it."""
        if self.epoch and epoch > self.epoch:
            tables, gap = self.config.tables, epoch - self.epoch
            waits = range(gap)[-LATE_REPORT_EPOCHS:]
            if waits[0] >= tables.longest:
                last_costs = [float(tables.last_costs.sum())] * len(waits)
            else:
                ages = Ages(tables, self.ages.actual + np.array(waits)[:, None])
                last_costs = tables.costs[ages.positions].sum(axis=1).tolist()
            total = (
                sum(last_costs) if len(waits) == gap else tables.idle_cost(self.ages.actual, gap)
            )
            self.ledger.close_unreported(range(self.epoch, epoch), total, last_costs)
            self.ages = self.ages.later(gap)
        self.epoch = epoch

    def _decide(self, channels: list[int], users: list[int]) -> list[Assignment]:
        user_ids, channel_ids = self.config.user_ids, self.config.channel_ids
        if not user_ids or not channel_ids:
            return []
        belief = self.estimator.belief(self.epoch)
        pairs = self.policy.decide(Situation(self.ages, belief, self.tally, channels, users))
        return [(user_ids[user], channel_ids[channel], index) for channel, user, index in pairs]

    def has_applied(self, change: Change) -> bool:
        return change.request_id in self._update_ids

    def reconfigure(self, config: Config, request_id: str = "") -> None:
        """Moves to a new configuration. The users and channels that remain keep their state."""
        new = AccessPoint(config)
        channels = Kept.between(self.config.channel_index, config.channel_index)
        users = Kept.between(self.config.user_index, config.user_index)
        ages = new.ages.actual.copy()
        ages[users.new] = self.ages.actual[users.old]
        new.tally.inherit(self.tally, channels, users)
        if type(new.estimator) is type(self.estimator):
            new.estimator.inherit(self.estimator, channels, users)
        else:
            new.estimator.start_from_tally(self.epoch)
        if type(new.policy) is type(self.policy):
            new.policy.inherit(self.policy, channels, users)
        self.roster = self.roster.followed_by(config, self.ledger.epoch_count)
        self.config, self.ages, self.tally = config, Ages(config.tables, ages), new.tally
        self.estimator, self.policy = new.estimator, new.policy
        if request_id:
            self._update_ids = [*self._update_ids, request_id][-_REMEMBERED_UPDATES:]

    def state(self) -> dict[str, Any]:
        """All but the configuration, as numbers, text, arrays and containers of them."""
        return {
            "epoch": self.epoch,
            "ages": self.ages.actual,
            "decision": self._decision,
            "update_ids": self._update_ids,
            "ledger": self.ledger.state(),
            "roster": self.roster.state(),
            "tally": self.tally.state(),
            "estimator": self.estimator.state(),
            "policy": self.policy.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.epoch, self.ages = state["epoch"], Ages(self.config.tables, state["ages"])
        self._decision = state["decision"] and Decision(*state["decision"])
        self._update_ids = list(state["update_ids"])
        self.ledger = Ledger.restored(state["ledger"])
        self.roster.restore(state["roster"])
        self.tally.restore(state["tally"])
        self.estimator.restore(state["estimator"])
        self.policy.restore(state["policy"])
