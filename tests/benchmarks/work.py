"""The estimate of a call's work, against the processor time that the call takes."""

import itertools
import time
from typing import NamedTuple

import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import AgeTarget, Channel, Config, PolicyChoice, User
from aoisched.core.work import call_seconds, state_seconds
from aoisched.storage import codec
from aoisched.storage.journal import MOST_JOURNAL_EPOCHS, MOST_REPLAY_SECONDS, Journaled
from aoisched.storage.memory import MemoryStore
from tests.benchmarks.rig import LARGE, SMALL, USUAL, named, show


class Case(NamedTuple):
    shape: tuple
    policy: str = "priced+link"
    features: str = ""

    def __str__(self):
        return f"{named(self.shape)} {self.policy} {self.features}"

    def access_point(self):
        (count, channel_count, ages), rng = self.shape, np.random.default_rng(0)
        target = AgeTarget(4, 0.01, 3.0) if "targets" in self.features else None
        share = 0.01 * ("budgets" in self.features)
        tables = np.sort(rng.uniform(0, 20, (count, ages)))
        users = [User(f"u{n}", table, share, target) for n, table in enumerate(tables)]
        width = 512 if "wide" in self.features else 4 * ("blocks" in self.features)
        # On dear channels nothing is granted, so every epoch of a plan needs the exact index.
        dear = (1e9, 0.001) if "dear" in self.features else None
        channels = [
            Channel(str(m), *(dear or (rng.uniform(0, 2), None)), tuple(range(m, m + width)))
            for m in range(channel_count)
        ]
        limit = 1 if "single" in self.features else 0
        choice = PolicyChoice(*self.policy.split("+"))
        return AccessPoint(Config.of("case", users, channels, choice, limit))

    def report(self, decision, rng):
        rate = 0.05 if "poor" in self.features else 0.8
        is_jammed = "outages" in self.features and decision.epoch // 8 % 2
        outcomes = [
            (user, channel, not is_jammed and rng.random() < rate)
            for user, channel, _ in decision.assignments
        ]
        heard = [user for user, _, is_heard in outcomes if is_heard]
        samples = [(user, 2) for user in heard] if "sensors" in self.features else []
        measured = range(self.shape[0]) if "signals" in self.features else []
        measurements = [(f"u{n}", [rng.normal(-70, 5)]) for n in measured]
        return Report(decision.epoch, outcomes, samples, measurements)


SQUARE, WIDE, TALL = (256, 256, 3_900), (2_048, 256, 50), (8_192, 8, 100)
CASES = [
    *(Case(shape, p) for shape in (SMALL, USUAL, LARGE) for p in ("idx-v-r", "priced+link")),
    Case((30, 16, 2_048), "idx-v-r+link", "poor"),
    Case((100, 50, 10), "idx-v-r-q"),
    Case((10, 2, 150), "idx-v-r-q"),
    *(Case(SQUARE, p) for p in ("idx-v-r", "idx-c", "m-T", "priced", "priced+link")),
    Case(SQUARE, "idx-v-r", "dear"),
    Case(SQUARE, "idx-v-r+link", "poor"),
    Case(SQUARE, "priced", "single"),
    Case(SQUARE, "priced", "targets"),
    Case(SQUARE, features="blocks"),
    Case(SQUARE, features="wide signals outages"),
    *(Case(WIDE, p, "outages") for p in ("idx-v-r", "priced+link")),
    Case(WIDE, features="single"),
    *(Case(LARGE, features=f) for f in ("outages", "signals outages", "targets", "blocks")),
    *(Case(TALL, features=f) for f in ("", "sensors outages", "targets", "budgets", "gaps")),
    Case((8_192, 256, 122), "idx-v-r"),
]


def timed(access_point, reports, question):
    """The reply, the estimate, and the processor time."""
    estimate, started = call_seconds(access_point, reports, question), time.thread_time()
    return access_point.handle(reports, question), estimate, time.thread_time() - started


def measure(case):
    """The estimate and the truth for a plan, for its reports, and for a snapshot."""
    access_point, rng = case.access_point(), np.random.default_rng(1)
    links = case.shape[0] * case.shape[1]
    frame = min(16, 2**22 // links)
    for _ in range(3 if links > 10_000 else 30):
        first = access_point.books.epoch + 1
        reply, *planning = timed(access_point, [], Question(first, plan_length=frame))
        reports = [case.report(decision, rng) for decision in reply.decisions]
        if "gaps" in case.features:
            reports = [report._replace(epoch=first + 80 * k) for k, report in enumerate(reports)]
        _, *learning = timed(access_point, reports, None)
    started = time.thread_time()
    codec.encode_snapshot(access_point)
    saving = state_seconds(access_point.footprint()), time.thread_time() - started
    return {"plan": planning, "reports": learning, "snapshot": saving}


def estimates():
    ratios = []
    for case in CASES:
        found = measure(case)
        ratios += [estimate / seconds for estimate, seconds in found.values()]
        cells = (f"{what} {e / s:5.1f} × {1e3 * s:6.1f} ms" for what, (e, s) in found.items())
        print(f"  {case!s:<54}{'   '.join(cells)}", flush=True)
    detail = f"from {min(ratios):.2f} to {max(ratios):.1f}"
    show("estimate / processor time, median", np.median(ratios), detail=detail)


def longest_replay(case, frame, reports):
    """The epochs and the seconds that a restart replays just before a snapshot is due."""
    store, rng, sent, epochs = MemoryStore(), np.random.default_rng(1), [], 0
    journaled = Journaled.create(store, access_point := case.access_point())
    for first in itertools.count(1, frame):
        reply, estimate, _ = timed(access_point, sent, Question(first, plan_length=frame))
        sent = [case.report(decision, rng) for decision in reply.decisions] if reports else []
        entry = journaled.entry_for(reply.progress)
        is_due = journaled.advance(entry, reply.progress, estimate)
        if is_due and epochs:
            break
        store.append(*entry)
        if is_due:  # The first journal is cut short at random, so it is the second that counts.
            journaled.write_snapshot(journaled.snapshot())
            epochs = frame
        elif epochs:
            epochs += frame
    started = time.thread_time()
    Journaled.load(store, "case")
    return epochs - frame, time.thread_time() - started


def longest_replays():
    for case, frame, reports in (
        (Case(SMALL), 10, True),
        (Case(SMALL), 100, False),
        (Case(USUAL), 10, True),
        (Case(LARGE, features="signals outages"), 10, True),
        (Case(SQUARE), 10, True),
        (Case(WIDE, features="outages"), 2, True),
    ):
        epochs, seconds = longest_replay(case, frame, reports)
        assert epochs <= MOST_JOURNAL_EPOCHS
        detail = f"{epochs} epochs in plans of {frame}{'' if reports else ', with no reports'}"
        show(str(case), seconds, at_most=MOST_REPLAY_SECONDS, unit="s", detail=detail)
