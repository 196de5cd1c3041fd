"""One access point. Every call takes one path through it: admit, learn, answer.

access_point = AccessPoint(Config.of("hall", users, channels))
[decision] = access_point.handle([], Question(epoch=1)).decisions
access_point.handle([Report(1, [("pump", "11", True)])], None)
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoisched.core import catalog
from aoisched.core.arrays import IntMatrix
from aoisched.core.beliefs.all import Beliefs
from aoisched.core.beliefs.sampling import Sampling
from aoisched.core.beliefs.signals import Signals
from aoisched.core.deciding import planner
from aoisched.core.deciding.budgets import NO_BUDGETS, Budgets
from aoisched.core.deciding.reasons import Reasons
from aoisched.core.deciding.targets import NO_TARGETS, Targets
from aoisched.core.epochs.books import Books
from aoisched.core.epochs.ledger import EpochRecord
from aoisched.core.epochs.timeline import Admitted, Timeline
from aoisched.core.formulas.selection import NO_PAIRS
from aoisched.core.limits import MAX_PLAN_EPOCHS
from aoisched.core.messages import Decision, Progress, Question, Report
from aoisched.core.network.config import Change, Config
from aoisched.core.network.roster import Resolved, Roster
from aoisched.core.stateful import Kept

_REMEMBERED_UPDATES = 64
_NO_ROWS = np.empty((0, 3), np.int64)


class Reply(NamedTuple):
    records: dict[int, EpochRecord]
    """What each reported epoch cost."""
    decisions: list[Decision]
    progress: Progress | None
    """None if the call only repeated earlier ones."""


class AccessPoint:
    def __init__(self, config: Config) -> None:
        self._equip(config)
        self.books = Books(config)
        self.timeline = Timeline(self.books)
        self.roster = Roster(config)
        self._update_ids: list[str] = []
        self._own_footprint = catalog.footprint(config)
        self.observer: Callable[[Report, Decision | None], None] | None = None
        """It is told of each new report, and of what was decided for that epoch."""

    def _equip(self, config: Config) -> None:
        policy, estimator = catalog.parts(config)
        self.config = config
        self.policy = policy(config)
        heeds_outages = not (policy.is_the_papers or estimator.is_the_papers)
        self.beliefs = Beliefs(config, estimator, heeds_outages)
        self.budgets = Budgets(config) if config.max_grant_shares.any() else None
        self.targets = Targets(config) if config.has_targets else None
        self._constraints = planner.Constraints(
            self.budgets.model if self.budgets else NO_BUDGETS,
            self.targets.model if self.targets else NO_TARGETS,
        )
        self.reasons = Reasons(config)

    def handle(
        self, reports: Sequence[Report], question: Question | None, given: Sequence[Decision] = ()
    ) -> Reply:
        """Applies the reports and then answers the question: all, or nothing.

        A replay passes the answers that were `given` at the time.
        """
        call = self.timeline.admit(reports, question, self.roster)
        if self.observer:
            for sent in reports:
                if sent.epoch not in call.records:
                    self.observer(sent, self.timeline.answer(sent.epoch))
        if call.reports:
            evidence = [report.evidence for report, _ in call.reports]
            self.policy.observe([each.rows for each in evidence], self.beliefs.observe(evidence))
        for report, fingerprint in call.reports:
            call.records[report.evidence.epoch] = self._book(report, fingerprint)
        starts_clock = call.first_open and not self.books.epoch
        if starts_clock or not all(map(self.timeline.answer, call.epochs)):
            self._steer_before(call.first_open, _NO_ROWS)
            self.books.close_before(call.first_open)
        answers, decided = self._answer(call, given)
        decisions = [*answers.values()]
        if not (call.reports or decided or starts_clock):
            return Reply(call.records, decisions, None)
        self.timeline.settle(call, answers if decided else {})
        return Reply(call.records, decisions, Progress(reports, question, decided))

    def _book(self, report: Resolved, fingerprint: bytes) -> EpochRecord:
        epoch = report.evidence.epoch
        self.timeline.note_report(epoch)
        self._steer_before(epoch + 1, report.evidence.rows)
        if self.budgets:
            self.budgets.spend(epoch, report.ungranted)
        return self.books.enter(report, fingerprint)

    def _steer_before(self, epoch: int, rows: IntMatrix) -> None:
        """The budgets and the targets take the epochs that are about to close."""
        if self.budgets:
            for closing, pairs in self.timeline.on_the_air(epoch):
                self.budgets.spend(closing, pairs[:, 1])
        if self.targets:
            closing = max(epoch - self.books.epoch, 0) if self.books.epoch else 0
            self.targets.close(self.books.ages, closing, rows)

    def _answer(
        self, call: Admitted, given: Sequence[Decision]
    ) -> tuple[dict[int, Decision], list[Decision]]:
        """All the answers by epoch, and those of them that are new.

        A replay decides again, since deciding moves the prices, and then keeps what was `given`.
        """
        answers, asked = {}, {}
        for epoch, unavailable in enumerate(call.unavailable, call.epochs.start):
            answers[epoch] = (answer := self.timeline.answer(epoch)) or Decision(epoch, [])
            if not answer:
                asked[epoch] = unavailable
        pairs = dict.fromkeys(asked, NO_PAIRS)
        if asked and self.config.capacity:
            known = self.beliefs, self.policy.rule, self._constraints, self.reasons.shares
            for answer, own in planner.decide(*known, self.books, self.timeline, asked):
                answers[answer.epoch], pairs[answer.epoch] = answer, own
        for answer in given:
            answers[answer.epoch], pairs[answer.epoch] = answer, self.roster.pairs(answer)
        for epoch, unavailable in asked.items():
            is_idle = self.roster.is_idle(unavailable)
            if unavailable.users and not is_idle:
                self.beliefs.outages.pass_over(list(unavailable.users))
            self.timeline.keep(answers[epoch], None if is_idle else pairs[epoch])
        return answers, [answers[epoch] for epoch in asked]

    def footprint(
        self,
        reports: Sequence[Report] = (),
        question: Question | None = None,
        *,
        of: Roster | None = None,
    ) -> int:
        """The bytes to allow for it once it has had this call, or has changed to another roster."""
        config = of.config if of else self.config
        size = catalog.footprint(config, len(of)) if of else self._own_footprint
        size += self.books.freshness.grown_bytes
        planned = question and question.plan_length
        if self.beliefs.sampling or any(report.samples for report in reports):
            size += Sampling.footprint(config)
        if self.beliefs.signals or any(report.measurements for report in reports):
            size += Signals.footprint(config)
        # In steps, so that the claim of one that plans steadily stays the same.
        answers = (self.timeline.answer_count() + min(planned or 0, MAX_PLAN_EPOCHS) + 12) & ~15
        return size + answers * (500 + 300 * max(config.capacity, self.config.capacity))

    def has_applied(self, change: Change) -> bool:
        return change.request_id in self._update_ids

    def roster_for(self, config: Config) -> Roster:
        books = self.books
        return self.roster.followed_by(
            config, books.ledger.epoch_count, books.epoch, self.timeline.first_undecided()
        )

    def reconfigure(self, config: Config, request_id: str = "") -> None:
        """Moves to a new configuration. The users and channels that remain keep their state."""
        channels = Kept.between(self.config.channel_index, config.channel_index)
        users = Kept.between(self.config.user_index, config.user_index)
        beliefs, old = self.beliefs, self._parts()
        self._equip(config)
        self.beliefs.inherit(beliefs, channels, users)
        for name, part in self._parts().items():
            if part and type(part) is type(old[name]):
                part.inherit(old[name], channels, users)
        self.roster = self.roster_for(config)
        self.timeline.move_to(self.roster)
        self.books.move_to(config, users)
        self._own_footprint = catalog.footprint(config, len(self.roster))
        if request_id:
            self._update_ids = [*self._update_ids, request_id][-_REMEMBERED_UPDATES:]

    def state(self) -> dict[str, Any]:
        """All but the configuration, as numbers, text, arrays and containers of them."""
        return {
            "update_ids": self._update_ids,
            "books": self.books.state(),
            "timeline": self.timeline.state(),
            "roster": self.roster.state(),
            "beliefs": self.beliefs.state(),
        } | {name: part.state() if part else None for name, part in self._parts().items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._update_ids = list(state["update_ids"])
        self.books.restore(state["books"])
        self.roster.restore(state["roster"])
        self.timeline.restore(state["timeline"], self.roster)
        self.beliefs.restore(state["beliefs"])
        for name, part in self._parts().items():
            if part:
                part.restore(state[name])
        self._own_footprint = catalog.footprint(self.config, len(self.roster))

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("policy", "budgets", "targets", "reasons")}
