"""The reordering buffer. Answers come in any order, and the driver takes whole slots in theirs.

A slot is reported once all its polls have closed. An answer is booked in the slot of its request,
with the age that its sample had on arrival. The server's ages then run through the same values as
those at the gateway, only earlier by the round trip, and so they have the same mean.
"""

from collections import deque
from collections.abc import Collection, Iterator

from aoisched.client._poller.polls import Answer, Poll
from aoisched.client._values import Outcome

MOST_HELD_SLOTS = 512
"""The scheduler keeps 1,024 epochs open, and the plans ahead need their part of that."""
_MOST_SAMPLE_AGE_EPOCHS = 10**9


class ReportBuffer:
    def __init__(self, epoch_seconds: float) -> None:
        self._epoch_seconds = epoch_seconds
        self._slots: deque[tuple[int, list[Poll]]] = deque()
        self._last_answers: dict[str, Answer] = {}
        self._overdue: dict[str, Poll] = {}
        """Polls that were still open when their slots had to be reported."""

    def add(self, slot: int, polls: list[Poll]) -> None:
        self._slots.append((slot, polls))

    def forget(self, user_ids: Collection[str]) -> None:
        """For devices that have left. One that joins under the same id starts afresh."""
        for _, polls in self._slots:
            polls[:] = [poll for poll in polls if poll.user_id not in user_ids]
        for user_id in user_ids:
            self._last_answers.pop(user_id, None)
            self._overdue.pop(user_id, None)

    def take_ready(self, current_slot: int) -> Iterator[tuple[int, list[Outcome]]]:
        while self._slots:
            slot, polls = self._slots[0]
            if current_slot - slot < MOST_HELD_SLOTS and any(poll.is_open for poll in polls):
                return
            self._slots.popleft()
            finished = [poll for poll in polls if not poll.is_withdrawn]
            if finished or not polls:
                yield slot, [self._outcome(poll) for poll in finished]

    def _outcome(self, poll: Poll) -> Outcome:
        """An answer that came too late for its own report goes into that of the next poll, unless
        that poll has an answer of its own."""
        user_id, channel_id = poll.user_id, poll.channel_id
        earlier = self._overdue.pop(user_id, None)
        if poll.is_open:
            self._overdue[user_id] = poll
        if not (answer := poll.answer or (earlier and earlier.answer)):
            return Outcome(user_id, channel_id, False)
        if self._is_repeat(answer, poll):
            return Outcome(user_id, channel_id, empty=True)
        self._last_answers[user_id] = answer
        seconds = max(answer.arrived_at, poll.sent_at) - answer.sampled_at
        age = int(min(seconds / self._epoch_seconds, _MOST_SAMPLE_AGE_EPOCHS))
        return Outcome(user_id, channel_id, True, sample_age_epochs=age)

    def _is_repeat(self, answer: Answer, poll: Poll) -> bool:
        """A time that `read` works out from the sample's age differs a little with each answer."""
        last = self._last_answers.get(poll.user_id)
        if last is None or answer.timestamp is None:
            return False
        is_close = abs(answer.sampled_at - last.sampled_at) < self._epoch_seconds / 2
        return answer.timestamp == last.timestamp or (is_close and answer.sampled_at < poll.sent_at)
