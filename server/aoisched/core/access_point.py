"""One access point. Every call takes one path through it: admit, learn, answer.

access_point = AccessPoint(Config.of("hall", users, channels))
[decision] = access_point.handle([], Question(epoch=1)).decisions
access_point.handle([Report(1, [("pump", "11", True)])], None)
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aoisched.core import catalog
from aoisched.core.beliefs.all import Beliefs
from aoisched.core.beliefs.sampling import Sampling
from aoisched.core.deciding.budgets import Budgets
from aoisched.core.deciding.forecast import TYPICAL_RATE
from aoisched.core.deciding.planner import Planner
from aoisched.core.deciding.reasons import Reasons
from aoisched.core.epochs.books import Books
from aoisched.core.epochs.ledger import EpochRecord
from aoisched.core.epochs.timeline import Admitted, Timeline
from aoisched.core.formulas.index import worth_tables
from aoisched.core.formulas.selection import NO_PAIRS
from aoisched.core.limits import MAX_PLAN_EPOCHS
from aoisched.core.messages import Decision, Progress, Question, Report
from aoisched.core.network.config import Change, Config
from aoisched.core.network.roster import Resolved, Roster
from aoisched.core.stateful import Kept

_REMEMBERED_UPDATES = 64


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

    def _equip(self, config: Config) -> None:
        policy, estimator = catalog.parts(config)
        self.config = config
        self.policy = policy(config)
        heeds_outages = not (policy.is_the_papers or estimator.is_the_papers)
        self.beliefs = Beliefs(config, estimator, heeds_outages)
        self._typical_worth = worth_tables(config.tables, TYPICAL_RATE)
        has_budgets = config.max_grant_shares.any()
        self.budgets = Budgets(config, self._typical_worth) if has_budgets else None
        self.reasons = Reasons(config)

    def handle(
        self, reports: Sequence[Report], question: Question | None, given: Sequence[Decision] = ()
    ) -> Reply:
        """Applies the reports and then answers the question: all, or nothing.

        A replay passes the answers that were `given` at the time.
        """
        call = self.timeline.admit(reports, question, self.roster)
        for report, fingerprint in call.reports:
            call.records[report.evidence.epoch] = self._learn(report, fingerprint)
        starts_clock = call.first_open and not self.books.epoch
        if starts_clock or not all(map(self.timeline.answer, call.epochs)):
            self.books.close_before(call.first_open)
        answers, decided = self._answer(call, given)
        decisions = [*answers.values()]
        if not (call.reports or decided or starts_clock):
            return Reply(call.records, decisions, None)
        self.timeline.settle(call, answers if decided else {})
        return Reply(call.records, decisions, Progress(reports, question, decided))

    def _learn(self, report: Resolved, fingerprint: bytes) -> EpochRecord:
        evidence = report.evidence
        self.timeline.note_report(evidence.epoch)
        self.policy.observe(evidence.rows, self.beliefs.observe(evidence))
        if self.budgets:
            self.budgets.spend(evidence.epoch, report.ungranted)
        return self.books.enter(report, fingerprint)

    def _answer(
        self, call: Admitted, given: Sequence[Decision]
    ) -> tuple[dict[int, Decision], list[Decision]]:
        """All the answers by epoch, and those of them that are new."""
        answers, decided, planner = {}, [], None
        replayed = {answer.epoch: answer for answer in given} if given else {}
        must_decide = not given or self.policy.learns_by_deciding
        for epoch, unavailable in enumerate(call.unavailable, call.epochs.start):
            if (answer := self.timeline.answer(epoch)) is None:
                pairs, is_idle = NO_PAIRS, self.roster.is_idle(unavailable)
                if unavailable.users and not is_idle:
                    self.beliefs.outages.pass_over(list(unavailable.users))
                if must_decide and not is_idle:
                    planner = planner or self._planner(epoch)
                    answer, pairs = planner.decide(epoch, unavailable)
                if epoch in replayed:
                    answer, pairs = replayed[epoch], self.roster.pairs(replayed[epoch])
                answer = answer or Decision(epoch, [])
                if self.budgets:
                    self.budgets.spend(epoch, pairs[:, 1].tolist())
                self.timeline.keep(answer, None if is_idle else pairs)
                decided.append(answer)
            answers[epoch] = answer
        return answers, decided

    def _planner(self, first: int) -> Planner:
        knowledge = self.beliefs, self.policy, self.budgets, self._typical_worth
        return Planner(*knowledge, self.books, self.timeline, first)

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
        beliefs, policy, budgets, reasons = self.beliefs, self.policy, self.budgets, self.reasons
        self._equip(config)
        self.reasons.inherit(reasons, channels, users)
        self.beliefs.inherit(beliefs, channels, users, self.books.epoch)
        if type(self.policy) is type(policy):
            self.policy.inherit(policy, channels, users)
        if self.budgets and budgets:
            self.budgets.inherit(budgets, channels, users)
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
            "policy": self.policy.state(),
            "budgets": self.budgets.state() if self.budgets else None,
            "reasons": self.reasons.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._update_ids = list(state["update_ids"])
        self.books.restore(state["books"])
        self.roster.restore(state["roster"])
        self.timeline.restore(state["timeline"], self.roster)
        self.beliefs.restore(state["beliefs"])
        self.policy.restore(state["policy"])
        self.reasons.restore(state["reasons"])
        if self.budgets:
            self.budgets.restore(state["budgets"])
        self._own_footprint = catalog.footprint(self.config, len(self.roster))
