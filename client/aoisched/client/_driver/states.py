"""The states of a session with the scheduler. docs/integration.md draws this table."""

from enum import Enum, auto


class State(Enum):
    """Each state but READY makes one call, and the call's result is the next event."""

    DELETING = auto()  # DeleteAccessPoint, for the option `reset`.
    CREATING = auto()  # CreateAccessPoint.
    CHECKING = auto()  # GetAccessPoint, for the server's epoch and the ids of its members.
    COMPARING = auto()  # GetAccessPoint, for the server's whole configuration.
    RESTORING = auto()  # UpdateAccessPoint, from that configuration to the driver's.
    READY = auto()
    UPDATING = auto()  # UpdateAccessPoint, with the update at the front of the outbox.
    PLANNING = auto()  # Plan, with the reports at the front of the outbox.


class Event(Enum):
    UPDATE_DUE = auto()
    PLAN_DUE = auto()
    DONE = auto()
    DIFFERS = auto()  # The server's configuration is not the driver's, or may not be.
    REFUSED = auto()  # The same request would be refused again.
    FAILED = auto()  # There was no answer, or an error that the session can only wait out.
    LOST = auto()  # The server lacks the access point, or is at another epoch than expected.


TRANSITIONS = {
    State.DELETING: {Event.DONE: State.CREATING},
    State.CREATING: {Event.DONE: State.CHECKING, Event.DIFFERS: State.COMPARING},
    State.CHECKING: {Event.DONE: State.READY, Event.DIFFERS: State.COMPARING},
    State.COMPARING: {Event.DONE: State.READY, Event.DIFFERS: State.RESTORING},
    State.RESTORING: {
        Event.DONE: State.READY,
        Event.REFUSED: State.COMPARING,
        Event.FAILED: State.COMPARING,
    },
    State.READY: {Event.UPDATE_DUE: State.UPDATING, Event.PLAN_DUE: State.PLANNING},
    State.UPDATING: {Event.DONE: State.READY, Event.REFUSED: State.READY},
    State.PLANNING: {
        Event.DONE: State.READY,
        Event.FAILED: State.READY,
        Event.DIFFERS: State.CHECKING,
        Event.REFUSED: State.CHECKING,
    },
}


def after(state: State, event: Event) -> State:
    """LOST always starts over. Any other event that is not listed repeats the state's call."""
    return State.CREATING if event is Event.LOST else TRANSITIONS[state].get(event, state)
