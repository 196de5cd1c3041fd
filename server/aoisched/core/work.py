"""How long a call will take, estimated before it is done.

The service refuses a call by this estimate, chooses where the call runs and behind which others it
waits, and the journal adds the estimates up to tell when a snapshot is due.

Each term is the count of a loop's steps times the nanoseconds of one step on a small virtual
machine. It depends on the access point and the call alone, so all replicas agree. Where the data
decide how long a loop runs, it takes the slow case. The benchmark `work` measures how close it is.
"""

from collections.abc import Sequence

import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.epochs.timeline import check_plan_length
from aoisched.core.errors import LimitError
from aoisched.core.limits import LATE_REPORT_EPOCHS, MAX_CALL_SECONDS
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Config
from aoisched.core.policies.base import Scoring, Selection

_SERIES_DIGITS = 35
"""The series of the paper's index ends where (1 − ρ)^j falls below e to the minus this."""
_SHORT_SERIES_NS = 2_000_000
"""Below this it is not worth looking at the rates."""


def call_seconds(
    access_point: AccessPoint, reports: Sequence[Report], question: Question | None
) -> float:
    """For `AccessPoint.handle`. What only repeats an earlier call counts for little."""
    books, timeline = access_point.books, access_point.timeline
    total, last, new = 50_000.0, 0, []
    for report in reports:
        total += 5_000 + 1_000 * (len(report.outcomes) + len(report.measurements))
        record = books.ledger.latest.get(report.epoch)
        if report.epoch >= books.epoch - LATE_REPORT_EPOCHS and not (record and record.fingerprint):
            new.append(report)
            last = max(last, report.epoch)
    if new:
        total += _learning(access_point, new)
    if question:
        first = question.epoch or max(books.epoch, last + 1)
        epochs = range(first, first + (1 if question.plan_length is None else question.plan_length))
        if count := sum(timeline.answer(epoch) is None for epoch in epochs):
            total += _deciding(access_point, new, count) + _restricting(question, count)
            last = max(last, first - 1)
    if books.epoch and (skipped := last + 1 - books.epoch - len(new)) > 0:
        total += _skipping(access_point.config, skipped, len(new) + 1)
    return total * 1e-9


def checked_seconds(
    access_point: AccessPoint, reports: Sequence[Report], question: Question | None
) -> float:
    """The same, but it refuses a call that is past the limits."""
    if question and question.plan_length is not None:
        check_plan_length(question.plan_length, access_point.roster.link_count)
    seconds = call_seconds(access_point, reports, question)
    if seconds > MAX_CALL_SECONDS:
        raise LimitError(
            f"the call's estimated work of {seconds:,.1f} s is past the limit of "
            f"{MAX_CALL_SECONDS} s; ask for fewer epochs, or send fewer reports, in each call"
        )
    return seconds


def state_seconds(footprint: int) -> float:
    """For a pass over an access point of so many bytes, as a snapshot or an update makes."""
    return 1e-3 + 1e-9 * footprint


def items_seconds(count: int) -> float:
    """To convert or encode so many outcomes, measurements or grants."""
    return 1.5e-6 * count


def users_seconds(count: int) -> float:
    """To convert the configuration or the status of so many users."""
    return 40e-6 * count


def _learning(access_point: AccessPoint, reports: Sequence[Report]) -> float:
    config, per_link = access_point.config, access_point.beliefs.estimator.per_link
    channels, users = config.shape
    outcomes = sum(len(report.outcomes) for report in reports)
    measurements = sum(len(report.measurements) for report in reports)
    each_outcome = 1_500 + 20 * _width(config) + 30 * channels * per_link
    if access_point.policy.scoring == Scoring.LEARNED_INDEX:
        each_outcome += 50_000 + 60 * users * config.tables.longest**2
    each_report = 30_000 + 100 * users + (12 if per_link else 6) * channels * users
    return len(reports) * each_report + outcomes * each_outcome + 50 * channels * measurements


def _deciding(access_point: AccessPoint, reports: Sequence[Report], count: int) -> float:
    config, beliefs = access_point.config, access_point.beliefs
    (channels, users), capacity, width = config.shape, config.capacity, _width(config)
    links, scoring = channels * users, access_point.policy.scoring

    setting_up = (20 if beliefs.estimator.per_link else 5) * links + 200 * users
    advancing = 2_000 + 40 * users + 3 * links + capacity * (200 + 10 * width)
    choosing = _choosing(config, access_point.policy.selection)
    each = 10_000 + 1_000 * capacity + 150 * users + 5 * links + advancing + choosing
    if config.has_targets:
        setting_up += users * (1_000 + users)
        each += 100 * users + 2 * choosing
    if beliefs.sampling or any(report.samples for report in reports):
        each += 500 * users
    if beliefs.signals or any(report.measurements for report in reports):
        each += links * (50 + 2 * width)
    if scoring == Scoring.PRICED:
        entries = max(2 * users, 4_000 / max(channels, 1)) + config.tables.longest
        each += (20 + channels) * min(entries, len(config.tables.costs))
    elif scoring != Scoring.URGENCY:
        each += _index_series(access_point, reports, count)
    on_air = access_point.timeline.answer_count() // 2
    return setting_up + on_air * advancing + count * each


def _choosing(config: Config, selection: Selection) -> float:
    """Where all channels want the same users, each grant sends every channel searching again."""
    (channels, users), capacity = config.shape, config.capacity
    if selection == Selection.BY_CHANNEL:
        searches = 0
    elif selection == Selection.BY_VALUE or config.has_blocks:
        searches = capacity * users
    else:
        searches = channels * (users + channels - capacity)
    return channels * (6 * users + 1.2 * searches + capacity * _width(config))


def _index_series(access_point: AccessPoint, reports: Sequence[Report], count: int) -> float:
    """The paper's index has a term for each later age, and more of them count on a poor link."""
    config = access_point.config
    (channels, users), longest = config.shape, config.tables.longest
    if count * (worst := users * longest * (3 + 0.25 * channels)) < _SHORT_SERIES_NS:
        return worst
    estimator = access_point.beliefs.estimator
    rates = estimator.estimate(access_point.books.epoch).min(axis=1)
    # The call's own losses will have lowered the rates, by their share of all the evidence.
    known = estimator.channels["attempts"].sum() + channels
    heard = [is_heard for report in reports for _, _, is_heard in report.outcomes]
    rates = (rates * (known + sum(heard)) / (known + len(heard))).clip(1e-9, 1 - 1e-9)
    terms = np.minimum(_SERIES_DIGITS / -np.log1p(-rates), longest)
    return float(users * (3 * terms.max(initial=0) + 0.25 * terms.sum()))


def _restricting(question: Question, count: int) -> float:
    ids = len(question.unavailable_user_ids) + len(question.unavailable_channel_ids)
    own = sum(ids + len(users) + len(channels) for _, users, channels in question.restrictions)
    return 200 * (count * ids + own)


def _skipping(config: Config, epochs: int, gaps: int) -> float:
    """For epochs that close without a report, in at most so many gaps."""
    long_gaps = min(epochs // LATE_REPORT_EPOCHS, gaps)
    recent = min(epochs, gaps * LATE_REPORT_EPOCHS)
    return recent * (2_000 + 10 * config.shape[1]) + long_gaps * len(config.tables.costs)


def _width(config: Config) -> float:
    """The mean number of blocks in a channel."""
    return len(config.block_indices) / max(config.shape[0], 1)
