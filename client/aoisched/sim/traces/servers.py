"""Which events of a LoRaWAN network server are uplinks, according to its published schema.

The schemas are `ApplicationUp` in The Things Stack's `messages.proto`, and the events in
`integration.proto` of ChirpStack 3 and 4. Other events have frame counters and frequencies too,
but those belong to downlinks.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

Event = dict[str, Any]


class Server(NamedTuple):
    name: str
    device_field: str
    """The field in which each of its events names the device."""
    own_fields: str
    """One of these beside it tells the server's format from a home-made one."""
    are_uplink_fields: Callable[[set[str]], bool]

    def is_uplink(self, event: Event) -> bool:
        return self.are_uplink_fields(self.fields(event))

    def fields(self, event: Event) -> set[str]:
        """Names the event's fields. An export may wrap the event in another, such as `result`."""
        for each in (event, *event.values()):
            if type(each) is dict:
                names = {key.replace("_", "").lower() for key in each if each[key] is not False}
                if self.device_field in names:
                    return names
        return set()


_OF_TXACK = {"txinfo", "gatewayid"}
_SERVERS = (
    Server(
        "The Things Stack",
        "enddeviceids",
        "uplinkmessage uplinknormalized downlinkqueued downlinksent downlinkack downlinknack",
        lambda has: bool(has & {"uplinkmessage", "uplinknormalized"}) and "simulated" not in has,
    ),
    # Only its uplinks have these fields. The counter may be left out when it is 0.
    Server(
        "ChirpStack 4",
        "deviceinfo",
        "rxinfo txinfo fcntdown",
        lambda has: bool(has & {"fcnt", "rxinfo"}),
    ),
    # A join has no counter, an ack or an error has no radio data, and a txack names one gateway.
    Server(
        "ChirpStack 3",
        "deveui",
        "rxinfo txinfo",
        lambda has: "fcnt" in has and ("rxinfo" in has or has & _OF_TXACK == {"txinfo"}),
    ),
)


def server_of(events: Iterable[Event]) -> Server | None:
    for event in events:
        for server in _SERVERS:
            if not server.fields(event).isdisjoint(server.own_fields.split()):
                return server
    return None
