"""Plays a transcript on a driver's session, in Python or C++, with no server, thread or clock.

Each line is an event, and after `=>` what the session must answer. An answer may end in `...`.

    start users=a,b@0.1 channels=x,y/0/1 frame=2 reset    b has a budget, and y has two blocks
    update users=a channels=x limit=1                     the whole new configuration
    absences 2:1 5:0,1:a      unavailable a      close    period:slots:users
    expect 0                  assignments 0      settle   the radio waits, asks, or ends a wait
    report 0 a:x b:y a=1,2                                two deliveries, and a measurement
    call                                                  the state, and the request to send
    reply a:x b:y | b:x       reply epoch=5 users=a,b     a plan, or a status and a configuration
    fail NOT_FOUND            fail UNAVAILABLE OVERLOADED gRPC's code, and the server's reason
    show queued_reports error                             statistics
"""

from contextlib import nullcontext

import grpc

from aoisched.client import (
    Absence,
    AccessPoint,
    Channel,
    EpochClosedError,
    Measurement,
    Outcome,
    SchedulerError,
    User,
)
from aoisched.client import _errors as errors
from aoisched.client import _messages as messages
from aoisched.client._driver.radio import RadioSide
from aoisched.client._driver.session import Session
from aoisched.client._driver.states import State
from aoisched.v1 import scheduler_pb2 as pb
from tests.support.puppets import Compiled, Statistics


class PythonSession(nullcontext):
    def start(self, access_point, frame, lead, modulus, lock_step, reset):
        self._radio = RadioSide(access_point, frame, lead, modulus, None, lock_step)
        self._session = Session(self._radio, reset=reset)
        self.settle = self._session.settle

    def __getattr__(self, event):
        return getattr(self._radio, event)

    def state(self):
        return self._session.state, self._session.final_refusal is not None

    def next_call(self):
        self._call = self._session.next_call()
        return self._call and self._call.request

    def on_reply(self, response):
        return self._session.on_reply(self._call.read(response))

    def on_error(self, code, message, reason, stay_away):
        kinds = errors._ERRORS | {grpc.StatusCode.ABORTED: EpochClosedError}
        error = kinds.get(code, SchedulerError)(message, reason)
        error._stay_away = stay_away
        return self._session.on_error(error)

    def statistics(self):
        said, outbox = self._radio.diagnostics, self._radio.outbox
        numbers = said.fallback_epochs, len(outbox), outbox.dropped, self._radio.pace.lead
        return Statistics(*numbers, str(said.error or ""), said.notice)


class CppSession(Compiled):
    """tests/client/radios/session.cc, in a process of its own."""

    def __init__(self):
        self._launch("session")

    def start(self, access_point, frame, lead, modulus, lock_step, reset):
        optional = [[] if each is None else [each] for each in (lead, modulus)]
        self.call("start", access_point, frame, *optional, int(lock_step), [], int(reset))

    def expect(self, slot):
        return self.call("expect", slot) == "1"

    def settle(self):
        return self.call("settle") == "1"

    def state(self):
        number, is_refused = map(int, self.call("state").split())
        return list(State)[number], bool(is_refused)

    def next_call(self):
        name, _, data = self.call("next_call").partition(" ")
        return getattr(pb, name).FromString(bytes.fromhex(data)) if name else None

    def on_reply(self, response):
        method = type(response).__name__.removesuffix("Response")
        return float(self.call("on_reply", method, response.SerializeToString().hex()))

    def on_error(self, code, message, reason, stay_away):
        optional = [] if stay_away is None else [stay_away]
        return float(self.call("on_error", code.value[0], message, reason, optional))


SESSIONS = {"python": PythonSession, "c++": CppSession}


class Player:
    def __init__(self, session):
        self.session, self.request, self._request_ids = session, None, {}

    def play(self, line):
        event, *words = line.split()
        try:
            return getattr(self, f"_{event}")(*words) or ""
        except SchedulerError as error:
            return f"refused: {error}"

    def _start(self, *words):
        self._first = given = _fields(words)
        numbers = (int(given[key]) if key in given else None for key in ("lead", "modulus"))
        flags = "lock_step" in given, "reset" in given
        self.session.start(_access_point(given), int(given.get("frame", 1)), *numbers, *flags)

    def _update(self, *words):
        self.session.update(_access_point(_fields(words)))

    def _absences(self, *words):
        parts = [f"{word}:".split(":")[:3] for word in words]
        self.session.set_absences(
            [Absence(int(n), [*map(int, _list(slots))], _list(ids)) for n, slots, ids in parts]
        )

    def _unavailable(self, *users):
        self.session.set_unavailable(users, ())

    def _close(self):
        self.session.close()

    def _expect(self, slot):
        return "" if self.session.expect(int(slot)) else "not believed"

    def _settle(self):
        return "settled" if self.session.settle() else "waiting"

    def _assignments(self, slot):
        grants = self.session.assignments(int(slot))
        return " ".join(f"{grant[0]}:{grant[1]}" for grant in grants) or "nobody"

    def _report(self, slot, *words):
        outcomes = [Outcome(*word.split(":"), True) for word in words if ":" in word]
        values = _fields(word for word in words if "=" in word).items()
        measured = [Measurement(id, [*map(float, _list(text))]) for id, text in values]
        self.session.report(int(slot), outcomes, measured)

    def _show(self, *names):
        statistics = self.session.statistics()
        return ", ".join(str(getattr(statistics, name)) or "none" for name in names)

    def _call(self):
        self.request = self.session.next_call()
        return " ".join([self._state(0), *filter(None, self._worded(self.request))])

    def _reply(self, *words):
        """Where a status names no users or channels, it has those of `start`."""
        response = getattr(pb, type(self.request).__name__.replace("Request", "Response"))()
        if isinstance(response, pb.PlanResponse):
            for epoch in " ".join(words).split("|") if words else ():
                decision = response.decisions.add()
                for user, channel in (word.split(":") for word in epoch.split() if word != "-"):
                    index = -len(decision.assignments)
                    decision.assignments.add(user_id=user, channel_id=channel, index=index)
        elif hasattr(response, "status"):
            given = self._first | _fields(words)
            own, epoch = _access_point(given), int(given.get("epoch", 1))
            response.status.epoch, response.status.epoch_count = epoch, epoch - 1
            response.status.users.extend(pb.UserStatus(id=each.id) for each in own.users)
            response.status.channels.extend(pb.ChannelStatus(id=each.id) for each in own.channels)
            if not getattr(self.request, "status_only", True):
                response.access_point.CopyFrom(messages.access_point(own))
        return self._state(self.session.on_reply(response))

    def _fail(self, code, reason=""):
        stay_away = 0.0 if reason == "OVERLOADED" or code == "RESOURCE_EXHAUSTED" else None
        pause = self.session.on_error(grpc.StatusCode[code], reason or code, reason, stay_away)
        return self._state(pause)

    def _state(self, pause):
        state, is_refused = self.session.state()
        return state.name + " after a pause" * (pause > 0) + ", finally refused" * is_refused

    def _worded(self, request):
        match request:
            case pb.DeleteAccessPointRequest():
                yield "delete"
            case pb.GetAccessPointRequest():
                yield "get status" if request.status_only else "get configuration"
            case pb.CreateAccessPointRequest(access_point=own):
                yield "create"
                yield from _members(own)
            case pb.UpdateAccessPointRequest():
                ids = self._request_ids
                yield f"update #{ids.setdefault(request.request_id, len(ids) + 1)}"
                yield from _members(request)
                yield _named("remove", [*request.remove_user_ids, *request.remove_channel_ids])
                yield f"limit={request.max_transmissions}" * request.HasField("max_transmissions")
            case pb.PlanRequest(first_epoch=first, epoch_count=count):
                yield _named("reports", [_report(each) for each in request.reports])
                yield f"epochs={first}-{first + count - 1}" if count else first and f"start={first}"
                yield _named("barred", [f"{r.epoch}({_barred(r)})" for r in request.restrictions])
                yield _named("unavailable", _barred(request).split())


def _fields(words):
    return dict(word.partition("=")[::2] for word in words)


def _list(text):
    return text.split(",") if text else []


def _named(name, items):
    return f"{name}={','.join(items)}" if items else ""


def _members(message):
    return (_named(kind, [m.id for m in getattr(message, kind)]) for kind in ("users", "channels"))


def _barred(message):
    return " ".join(sorted([*message.unavailable_user_ids, *message.unavailable_channel_ids]))


def _report(message):
    words = [f"{each.user_id}:{each.channel_id}" for each in message.outcomes]
    words += [_named(m.user_id, [f"{v:g}" for v in m.signal_db]) for m in message.measurements]
    return f"{message.epoch}({' '.join(words)})"


def _access_point(given):
    users = [word.partition("@") for word in _list(given["users"])]
    channels = [word.split("/") for word in _list(given["channels"])]
    return AccessPoint(
        "hall",
        [User(id, [1, 2], float(share or 0)) for id, _, share in users],
        [Channel(id, blocks=[*map(int, blocks)]) for id, *blocks in channels],
        max_transmissions=int(given.get("limit", 0)),
    )
