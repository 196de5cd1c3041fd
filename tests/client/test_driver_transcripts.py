"""The state machine of both drivers, event by event. tests/support/transcripts.py has the words."""

import os
import random
import re
from pathlib import Path

import pytest

from aoisched.client._driver import session
from aoisched.client._driver.states import TRANSITIONS, Event, State, after
from tests.support.processes import ROOT
from tests.support.transcripts import SESSIONS, Player, PythonSession

TRANSCRIPTS = {
    f"{path.stem}-{number}": text
    for path in sorted(Path(__file__).with_name("transcripts").glob("*.txt"))
    for number, text in enumerate(path.read_text().split("\n\n"), 1)
}
# With the last two, the inferred idle slots change in the midst of a run of skipped slots.
SEEDS = sorted({*range(int(os.environ.get("AOISCHED_SESSION_SEEDS", 8))), 13, 85})
EDGES = {(state, event, to) for state, row in TRANSITIONS.items() for event, to in row.items()}
FAILURES = ["UNAVAILABLE", "UNAVAILABLE OVERLOADED", "NOT_FOUND", "ALREADY_EXISTS", "ABORTED"]
FAILURES += ["INVALID_ARGUMENT"] * 3 + ["PERMISSION_DENIED", "RESOURCE_EXHAUSTED OUT_OF_MEMORY"]


def check(transcript, own):
    player = Player(own)
    for number, line in enumerate(transcript.splitlines()):
        if not line.startswith("#"):
            event, _, expected = line.partition(" => ")
            answer = player.play(event)
            if expected.endswith("..."):
                answer = answer[: len(expected) - 3] + "..."
            assert answer == expected, "\n".join(transcript.splitlines()[: number + 1])


@pytest.mark.parametrize("language", SESSIONS)
@pytest.mark.parametrize("name", TRANSCRIPTS)
def test_a_transcript(name, language, cleanup):
    cleanup.enter_context(own := SESSIONS[language]())
    check(TRANSCRIPTS[name], own)


def test_the_transcripts_take_every_transition(monkeypatch):
    taken = set()

    def noting(state, event):
        taken.add((state, event, after(state, event)))
        return after(state, event)

    monkeypatch.setattr(session, "after", noting)
    for transcript in TRANSCRIPTS.values():
        check(transcript, PythonSession())
    assert taken >= EDGES | {(State.PLANNING, Event.LOST, State.CREATING)}


def test_the_diagram_shows_the_transitions():
    arrows = re.findall(r"(\w+) --> (\w+): (.+)", (ROOT / "docs/integration.md").read_text())
    drawn = {
        (State[source], Event[label.upper().replace(" ", "_")], State[target])
        for source, target, labels in arrows
        for label in labels.split(", ")
    }
    assert drawn == EDGES | {(State.PLANNING, Event.LOST, State.CREATING)}


def random_events(seed, player):
    """The radio and the server act in any order. `player` tells which call is under way."""
    noise = random.Random(seed)
    pick, modulus = noise.choice, noise.choice([0, 101, 20_480])

    def configuration():
        users = noise.sample(["a", "b@0.2", "c", "d", "e"], noise.randint(1, 5))
        channels = pick(["x", "x,y", "y,x", "x/0,y/1,w/0/1"])
        return f"users={','.join(users)} channels={channels} limit={pick([0, 0, 1])}"

    def grants():
        pairs = zip(noise.sample("abcde", pick([0, 1, 1, 2])), noise.sample("xy", 2), strict=False)
        return " ".join(f"{user}:{channel}" for user, channel in pairs)

    options = f"frame={pick([1, 3])} {pick(['', 'lead=5', 'lock_step', 'reset'])}"
    yield f"start {configuration()} {options} {f'modulus={modulus}' if modulus else ''}"
    tick, idle_period = pick([0, 95]), pick([0, 0, 3])
    for step in range(600):
        if step == 580:
            yield "close"
        if noise.random() < 0.5 and step < 580:
            tick += pick([1] * 30 + [0, 2, 40, 900])
            slot = (tick + pick([0] * 30 + [-1, 3, 5_000])) % (modulus or 10**9)
            if noise.random() < 0.2:
                yield f"expect {slot}"
            granted = (yield f"assignments {slot}").split()
            used = [word for word in granted if re.fullmatch(r"\w:\w", word)]
            if not (idle_period and tick % idle_period == 0):
                slip = pick([""] * 12 + [grants(), "a=1", "c=1,2", "a=1,2,3"])
                yield f"report {slot} {' '.join(used)} {slip}"
        elif noise.random() < 0.08 and step < 580:
            absences = pick(["", "3:1", "4:0,1 5:2"])
            changes = f"absences {absences}", f"unavailable {pick(['', 'a'])}", "settle"
            yield pick([f"update {configuration()}", *changes])
        elif not player.request:
            yield "call"
        else:
            if noise.random() < 0.15:
                yield f"fail {pick(FAILURES)}"
            elif hasattr(player.request, "epoch_count"):
                yield "reply " + "|".join(
                    grants() or "-" for _ in range(player.request.epoch_count)
                )
            else:
                yield f"reply {configuration()} epoch={pick([1, 50])}"
            player.request = None
        yield "show fallback_epochs queued_reports dropped_reports lead error notice"


@pytest.mark.parametrize("seed", SEEDS)
def test_both_sessions_give_the_same_answers_to_random_events(seed, cleanup):
    python, cpp = Player(PythonSession()), Player(cleanup.enter_context(SESSIONS["c++"]()))
    events, answer = random_events(seed, python), None
    with pytest.raises(StopIteration):  # noqa: PT012
        while True:
            answer = python.play(event := events.send(answer))
            print(event, "=>", answer)
            assert cpp.play(event) == answer
