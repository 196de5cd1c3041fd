"""Random histories against a model that keeps every epoch and computes everything from scratch."""

import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from aoisched.client import (
    AccessPoint,
    AlreadyExistsError,
    Channel,
    Client,
    EpochClosedError,
    InvalidArgumentError,
    Outcome,
    Report,
    User,
)
from tests.support import networks, plain
from tests.support.servers import ServerThread

CHANNELS = {"a": (0.5, 0.875), "b": (0.0, 0.5), "c": (2.0, 1.0)}
user_ids = st.sampled_from(["p", "q", "r", "s"])
channel_ids = st.sampled_from(sorted(CHANNELS))
offsets = st.sampled_from([0, 0, 0, 0, 1, 2, 70, -1, -1, -2, -5, -64, -65])
outcome_lists = st.lists(
    st.tuples(user_ids, channel_ids, st.booleans()),
    max_size=3,
    unique_by=(lambda outcome: outcome[0], lambda outcome: outcome[1]),
)
stale_outcomes = st.builds(
    Outcome, user_ids, channel_ids, st.just(True), sample_age_epochs=st.integers(1, 90)
) | st.builds(Outcome, user_ids, channel_ids, st.just(False), empty=st.just(True))


class Service(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.start()
        self.tables, self.ages, self.channels = {"p": [1.0, 4.0]}, {"p": 1}, ["a", "b"]
        self.left_at, self.on_air_until, self.reports, self.attempts = {}, {}, {}, Counter()
        self.holding_cost = self.transmission_cost = 0
        channels = [Channel(id, *CHANNELS[id]) for id in self.channels]
        self.client.create_access_point(AccessPoint("m", [User("p", [1, 4])], channels))
        self.epoch, first = 1_000, self.client.schedule("m", 1_000)
        self.answers, self.latest = {1_000: first}, [1_000]
        self.missing = self.late = 0
        self.is_as_in_the_paper = True

    def start(self):
        store = str(self.folder / "store.db")
        self.server = ServerThread(store=store)
        self.client = Client(self.server.address, timeout=30)

    def stop(self):
        self.client.close()
        self.server.stop()

    def teardown(self):
        self.stop()
        shutil.rmtree(self.folder)

    def close_before(self, epoch):
        while self.epoch < epoch:
            for id, table in self.tables.items():
                self.holding_cost += table[min(self.ages[id], len(table)) - 1]
                self.ages[id] += 1
            self.missing += self.epoch not in self.reports
            self.epoch += 1

    def has_answer(self, epoch):
        return epoch in self.latest or (epoch >= self.epoch and epoch in self.answers)

    def note_leaving(self, id):
        self.left_at[id] = self.epoch
        self.on_air_until[id] = max(self.epoch, max(self.answers) + 1)

    def is_known(self, id):
        present = id in self.tables or id in self.channels
        last_grant = max(self.left_at.get(id, 0), self.on_air_until.get(id, 0) - 1)
        return present or self.epoch - last_grant <= 64

    def refusal_of(self, epoch, outcomes):
        if epoch < self.epoch - 64:
            return EpochClosedError
        if epoch in self.reports:
            return None if self.reports[epoch] == set(outcomes) else AlreadyExistsError
        known = all(self.is_known(user) and self.is_known(channel) for user, channel, _ in outcomes)
        return None if known else InvalidArgumentError

    def apply(self, epoch, outcomes):
        if epoch in self.reports:
            return
        is_late = epoch < self.epoch
        self.reports[epoch], self.late = set(outcomes), self.late + is_late
        self.close_before(epoch + 1)
        for outcome in outcomes:
            user, channel, delivered = outcome
            self.transmission_cost += CHANNELS[channel][0]
            is_there = channel in self.channels and epoch >= self.left_at.get(channel, 0)
            self.attempts[channel] += is_there
            was_another = is_late and epoch < self.on_air_until.get(user, 0)
            if delivered and user in self.ages and not was_another:
                taken = epoch - getattr(outcome, "sample_age_epochs", 0)
                self.ages[user] = min(self.ages[user], self.epoch - taken)

    def check_answers(self, epochs, answers):
        assert [answer.epoch for answer in answers] == list(epochs)
        for epoch, answer in zip(epochs, answers, strict=True):
            if self.has_answer(epoch):
                assert answer == self.answers[epoch]
            elif epoch == self.epoch and self.is_as_in_the_paper:
                costs, rates = ([CHANNELS[id][k] for id in self.channels] for k in (0, 1))
                tables, ages, users = [*self.tables.values()], [*self.ages.values()], [*self.ages]
                chosen = plain.decide("idx-v-r", tables, rates, costs, ages)
                expected = {(users[n], self.channels[m]) for m, n in chosen.items()}
                assert {assignment[:2] for assignment in answer.assignments} == expected
            else:
                for side, present in enumerate((self.ages, self.channels)):
                    ids = [assignment[side] for assignment in answer.assignments]
                    assert len(ids) == len(set(ids) & set(present))
        if not all(map(self.has_answer, epochs)):
            self.latest = list(epochs)
            self.answers |= zip(epochs, answers, strict=True)

    def check_answer(self, epoch, answer):
        if not self.has_answer(epoch):
            self.close_before(epoch)
        self.check_answers([epoch], [answer])

    @rule(offset=offsets)
    def schedule(self, offset):
        epoch = self.epoch + offset
        if offset < 0 and not self.has_answer(epoch):
            with pytest.raises(EpochClosedError):
                self.client.schedule("m", epoch)
        else:
            self.check_answer(epoch, self.client.schedule("m", epoch))

    @rule(lead=st.sampled_from([0, 0, 1, 3, 1_100]), count=st.integers(0, 4), data=st.data())
    def plan(self, lead, count, data):
        """The reports follow the answers, and come in any order."""
        reports = []
        for epoch in range(self.epoch, self.epoch + data.draw(st.integers(0, 3))):
            grants = self.answers[epoch].assignments if epoch in self.answers else []
            reports.append(Report(epoch, [(*grant[:2], epoch % 3 > 0) for grant in grants]))
        first = self.epoch + len(reports) + lead
        answers = self.client.plan("m", first, count, data.draw(st.permutations(reports)))
        for report in reports:
            self.apply(report.epoch, report.outcomes)
        epochs = range(first, first + count)
        if not all(map(self.has_answer, epochs)):
            self.close_before(epochs.stop - 1_024)
        self.check_answers(epochs, answers)

    @precondition(lambda self: len(self.reports) > 6)
    @rule(offset=offsets, outcome=stale_outcomes)
    def report_a_sensor(self, offset, outcome):
        self.is_as_in_the_paper = False
        self.report(offset, [outcome], in_step=False)

    @rule(offset=offsets, outcomes=outcome_lists, in_step=st.booleans())
    def report(self, offset, outcomes, in_step):
        epoch = self.epoch + offset

        def send():
            if in_step:
                return self.client.step("m", 0, Report(epoch, outcomes))
            return self.client.report_outcome("m", epoch, outcomes)

        if refusal := self.refusal_of(epoch, outcomes):
            with pytest.raises(refusal):
                send()
            return
        answer = send()
        self.apply(epoch, outcomes)
        if in_step:
            self.check_answer(self.epoch, answer)

    @precondition(lambda self: self.reports)
    @rule(data=st.data())
    def repeat_a_report(self, data):
        epoch = data.draw(st.sampled_from(sorted(self.reports)))
        outcomes = data.draw(st.permutations(sorted(self.reports[epoch])))
        self.report(epoch - self.epoch, outcomes, in_step=False)

    @rule(id=user_ids, table=networks.cost_tables)
    def join_or_change(self, id, table):
        self.client.update_access_point("m", users=[User(id, table)])
        self.tables[id] = table
        self.ages.setdefault(id, 1)

    @rule(id=user_ids)
    def leave(self, id):
        self.client.update_access_point("m", remove_user_ids=[id])
        if self.tables.pop(id, None):
            del self.ages[id]
            self.note_leaving(id)

    @rule(id=channel_ids)
    def add_or_remove_a_channel(self, id):
        if id in self.channels:
            self.client.update_access_point("m", remove_channel_ids=[id])
            self.channels.remove(id)
            self.note_leaving(id)
            self.attempts[id] = 0
        else:
            self.client.update_access_point("m", channels=[Channel(id, *CHANNELS[id])])
            self.channels.append(id)

    @rule()
    def restart(self):
        self.stop()
        self.start()

    @invariant()
    def status_agrees(self):
        status = self.client.get_status("m")
        assert status.epoch == self.epoch
        assert [(user.id, user.age) for user in status.users] == list(self.ages.items())
        counts = [(id, self.attempts[id]) for id in self.channels]
        assert [(channel.id, channel.attempt_count) for channel in status.channels] == counts
        assert (status.missing_report_count, status.late_report_count) == (self.missing, self.late)
        assert status.holding_cost == self.holding_cost
        assert status.transmission_cost == self.transmission_cost


TestService = Service.TestCase
TestService.settings = settings(max_examples=20, stateful_step_count=50)
