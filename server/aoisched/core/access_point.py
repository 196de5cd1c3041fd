"""One access point. Every call takes one path through it: admit, learn, answer.

access_point = AccessPoint(Config.of("hall", users, channels))
[decision] = access_point.handle([], Question(epoch=1)).decisions
access_point.handle([Report(1, [("pump", "11", True)])], None)
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aoisched.core import catalog
from aoisched.core.beliefs.sampling import Sampling
from aoisched.core.deciding.planner import Planner
from aoisched.core.epochs.books import Books
from aoisched.core.epochs.ledger import EpochRecord
from aoisched.core.epochs.timeline import Admitted, Timeline
from aoisched.core.knowledge import Knowledge
from aoisched.core.learner import Kept
from aoisched.core.limits import MAX_PLAN_EPOCHS
from aoisched.core.messages import Decision, Progress, Question, Report
from aoisched.core.network.config import Change, Config
from aoisched.core.network.roster import Roster

_REMEMBERED_UPDATES = 64


class Reply(NamedTuple):
    records: dict[int, EpochRecord]
    """What each reported epoch cost."""
    decisions: list[Decision]
    progress: Progress | None
    """None if the call only repeated earlier ones."""


class AccessPoint:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.knowledge = Knowledge(config)
        self.books = Books(config.tables)
        self.timeline = Timeline(self.books)
        self.roster = Roster(config)
        self._update_ids: list[str] = []
        self._own_footprint = catalog.footprint(config)

    def handle(
        self, reports: Sequence[Report], question: Question | None, given: Sequence[Decision] = ()
    ) -> Reply:
        """Applies the reports and then answers the question: all, or nothing.

        A replay passes the answers that were `given` at the time.
        """
        call = self.timeline.admit(reports, question, self.roster)
        for report, fingerprint in call.reports:
            call.records[report.evidence.epoch] = self.books.enter(report, fingerprint)
            self.knowledge.observe(report.evidence)
        starts_clock = call.first_open and not self.books.epoch
        if starts_clock or any(self.timeline.answer(epoch) is None for epoch in call.epochs):
            self.books.close_before(call.first_open)
        answers, decided = self._answer(call, {answer.epoch: answer for answer in given})
        if not (call.reports or decided or starts_clock):
            return Reply(call.records, answers, None)
        self.timeline.settle(call, answers if decided else [])
        return Reply(call.records, answers, Progress(reports, question, decided))

    def _answer(
        self, call: Admitted, given: Mapping[int, Decision]
    ) -> tuple[list[Decision], list[Decision]]:
        """All the answers, and those of them that are new."""
        timeline, knowledge, books = self.timeline, self.knowledge, self.books
        answers, decided, planner, heeded = [], [], None, books.epoch
        for epoch, unavailable in zip(call.epochs, call.unavailable, strict=True):
            if (answer := timeline.answer(epoch)) is None:
                knowledge.attendance.pass_over(unavailable.users)
                if not given or knowledge.policy.learns_by_deciding:
                    planner = planner or Planner(knowledge, books.ages, books.epoch, epoch)
                    planner.expect(timeline.on_the_air(range(heeded, epoch)))
                    answer, heeded = planner.decide(epoch, unavailable), epoch
                answer = given.get(epoch, answer)
                assert answer is not None
                timeline.keep(answer)
                decided.append(answer)
            answers.append(answer)
        return answers, decided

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
        planned = question and question.plan_length
        has_sensors = self.knowledge.sampling or any(report.samples for report in reports)
        if has_sensors:
            size += Sampling.footprint(config)
        if planned or has_sensors or self.knowledge.has_forecast:
            size += 32 * len(config.tables.costs) + 200 * len(config.user_ids)
        # In steps, so that the claim of one that plans steadily stays the same.
        answers = (self.timeline.answer_count() + min(planned or 0, MAX_PLAN_EPOCHS) + 12) & ~15
        return size + answers * (300 + 300 * max(config.capacity, self.config.capacity))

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
        knowledge = Knowledge(config)
        knowledge.inherit(self.knowledge, channels, users, self.books.epoch)
        self.roster = self.roster_for(config)
        self.books.move_to(config.tables, users)
        self.config, self.knowledge = config, knowledge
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
            "knowledge": self.knowledge.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._update_ids = list(state["update_ids"])
        self.books.restore(state["books"])
        self.timeline.restore(state["timeline"])
        self.roster.restore(state["roster"])
        self.knowledge.restore(state["knowledge"])
        self._own_footprint = catalog.footprint(self.config, len(self.roster))
