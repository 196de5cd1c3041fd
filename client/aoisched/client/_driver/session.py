"""A driver as a state machine, with no lock, timer or socket. A shell runs it like this:

    while call := session.next_call():
        try:
            pause = session.on_reply(send(call))
        except Exception as error:
            pause = session.on_error(error)
        sleep(pause)

The radio's events go to `session.radio`. They may come at any time, also while a call is under way.
"""

from dataclasses import replace
from typing import Any

from aoisched.client import _calls as calls
from aoisched.client import _errors as errors
from aoisched.client._backoff import Backoff
from aoisched.client._changes import Change
from aoisched.client._driver.pace import MOST_FRAME
from aoisched.client._driver.plan_calls import PlanCalls
from aoisched.client._driver.radio import RadioSide
from aoisched.client._driver.server_copy import ServerCopy
from aoisched.client._driver.states import Event, State, after
from aoisched.v1 import scheduler_pb2 as pb

_LOST = errors.NotFoundError | errors.EpochClosedError | errors.AlreadyExistsError


class Session:
    def __init__(self, radio: RadioSide, *, reset: bool) -> None:
        self.radio, self._outbox, self._diagnostics = radio, radio.outbox, radio.diagnostics
        self.state = State.DELETING if reset else State.CREATING
        self.is_draining = False
        """Whether reports are sent without waiting for a plan to carry them."""
        self.final_refusal: errors.SchedulerError | None = None
        """The server's refusal of the access point, once no update can come to mend it."""
        self._server = ServerCopy(radio.outbox.access_point)
        self._plan_calls, self._backoff = PlanCalls(radio, self._server), Backoff()
        self._repair = Change()
        """What COMPARING found, for RESTORING to send."""
        self._update: calls.Call[Any] | None = None
        """It keeps its request id from try to try, so a delayed one cannot undo a later update."""
        self._stranger: str | None = None
        """An id that CHECKING found on one side only."""
        self._refusal: errors.SchedulerError | None = None
        """Of a Plan call, until CHECKING has shown whether another caller is to blame."""

    @property
    def is_idle(self) -> bool:
        """Whether all that is due has been done."""
        if self.state not in (State.READY, State.PLANNING):
            return False
        queue = self._outbox.queue
        is_urgent = self.radio.is_closing or self.is_draining or len(queue) > MOST_FRAME
        return not ((queue and (is_urgent or isinstance(queue[-1], Change))) or self.radio.wanted())

    def settle(self) -> bool:
        """Whether the radio's wait for plans is over. It raises what the server has refused."""
        if refusal := self._diagnostics.refusal:
            self._diagnostics.refusal = None
            raise refusal
        if is_idle := self.is_idle:
            self._diagnostics.cause = None
        return is_idle

    def next_call(self) -> calls.Call[Any] | None:
        """The call to make now, if any. An earlier one that is still open counts as abandoned."""
        if self.state is State.PLANNING:
            self._move(Event.FAILED)
        if self.state is State.READY and not self.is_idle:
            self._move(Event.UPDATE_DUE if self._outbox.leading_update else Event.PLAN_DUE)
        id = self._server.access_point.id
        match self.state:
            case State.READY:
                return None
            case State.DELETING:
                return calls.delete_access_point(id)
            case State.CREATING:
                return calls.create_access_point(self._server.access_point)
            case State.CHECKING:
                return _undecoded(calls.get_status(id))
            case State.COMPARING:
                return _undecoded(calls.get_access_point(id))
            case State.RESTORING:
                return _undecoded(calls.update_access_point(id, self._repair))
            case State.UPDATING:
                if not self._update and (change := self._outbox.leading_update):
                    self._update = _undecoded(calls.update_access_point(id, change))
                return self._update
            case State.PLANNING:
                return calls.planned(self._plan_calls.request())

    def on_reply(self, reply: Any) -> float:
        """The call has succeeded. Returns the seconds to pause before the next."""
        if self.state in (State.DELETING, State.CREATING):
            return self._advance(Event.DONE)
        if self.state is State.PLANNING:
            plans = [decision.assignments for decision in reply]
            self._plan_calls.receive(plans)
            return self._advance(Event.DIFFERS if self._server.seems_changed(plans) else Event.DONE)
        self._server.channel_order = [channel.id for channel in reply.status.channels]
        if self.state is State.UPDATING:
            self._adopt_next_update()
            return self._advance(Event.DONE)
        if self.state is State.CHECKING and (strangers := self._server.strangers(reply.status)):
            self._stranger, self._refusal = min(strangers), None
            return self._advance(Event.DIFFERS)
        if self.state is State.COMPARING:
            own = self._server.access_point
            self._repair = Change.between(calls.get_access_point(own.id).read(reply), own)
            if self._repair:
                return self._advance(Event.DIFFERS)
        return self._on_agreement(reply.status)

    def on_error(self, error: Exception) -> float:
        """The call has failed. Returns the seconds to pause before the next."""
        if not isinstance(error, errors.SchedulerError):  # Whatever it is, the radio must hear.
            error = errors.SchedulerError(f"a fault in the driver: {error!r}")
        is_final = isinstance(error, errors.InvalidArgumentError) or _lacks_memory(error)
        match self.state, error:
            case State.DELETING, errors.NotFoundError():
                return self._advance(Event.DONE)
            case State.CREATING, errors.AlreadyExistsError():
                return self._advance(Event.DIFFERS)
            # A queued update may mend the configuration, so it must not wait behind the refusal.
            case State.CREATING | State.RESTORING, _ if is_final and self._adopt_next_update():
                return self._advance(Event.REFUSED)
            case State.UPDATING, _ if is_final:
                self._update = None
                self.radio.undo_update(self._server.access_point, error)
                return self._advance(Event.REFUSED)
            case State.PLANNING, errors.InvalidArgumentError():
                self._refusal = error
                return self._advance(Event.REFUSED)
            case State.PLANNING, errors.EpochClosedError() | errors.AlreadyExistsError():
                self._plan_calls.explain_conflict(error)
            case State.PLANNING, _ if is_final:
                self._plan_calls.ask_for_less()
        return self._back_off(error)

    def _on_agreement(self, status: pb.AccessPointStatus) -> float:
        """The server has the driver's users and channels."""
        if not self._diagnostics.is_registered:
            self._diagnostics.is_registered = True
            self._plan_calls.resume(status)
        if self._stranger is not None:
            message = (
                f"another caller or a second driver added or removed {self._stranger!r} on the "
                "server; the driver has restored its own configuration"
            )
            self._diagnostics.record(errors.AlreadyExistsError(message, "RESTORED"))
        refusal, self._refusal, self._stranger = self._refusal, None, None
        if refusal and not self._plan_calls.blame_reports(refusal):
            self._move(Event.DONE)
            return self._back_off(refusal)
        return self._advance(Event.DONE)

    def _adopt_next_update(self) -> bool:
        if change := self._outbox.take_next_update():
            self._server.adopt(change.applied_to(self._server.access_point))
            self._update = None
        return bool(change)

    def _move(self, event: Event) -> None:
        self.state = after(self.state, event)

    def _advance(self, event: Event) -> float:
        """Goes on at once. A failure is over only when the session is READY again."""
        self._move(event)
        if self.state is State.READY:
            self._backoff.succeed()
            if not self._plan_calls.is_refused:
                self._diagnostics.succeed()
        return 0.0

    def _back_off(self, error: errors.SchedulerError) -> float:
        if is_lost := isinstance(error, _LOST):
            self._diagnostics.is_registered, self._refusal = False, None
        is_refusal = not (is_lost or _may_pass(error))
        self._diagnostics.fail(error, is_refusal=is_refusal)
        self.radio.pace.fail(is_strain=errors.is_strain(error))
        if is_refusal and self.radio.is_closing and not self._diagnostics.is_registered:
            self.final_refusal = error
        self._move(Event.LOST if is_lost else Event.FAILED)
        return self._backoff.pause_after(error)


def _undecoded(call: calls.Call[Any]) -> calls.Call[Any]:
    """The session reads only ids and epochs, and decoding a large status is slow."""
    return replace(call, read=lambda reply: reply)


def _lacks_memory(error: errors.SchedulerError) -> bool:
    """gRPC itself refuses a call that is too large, and gives no reason code."""
    return isinstance(error, errors.ResourceExhaustedError) and (
        error.reason in ("CAPACITY_EXCEEDED", "OUT_OF_MEMORY") or "larger than max" in str(error)
    )


def _may_pass(error: errors.SchedulerError) -> bool:
    """Waiting may mend an outage, an overload or a full disk, but not a lack of memory."""
    passing = errors.UnavailableError | errors.ResourceExhaustedError
    return isinstance(error, passing) and not _lacks_memory(error)
