"""Logs of packets, written and read back."""

from aoisched.sim.traces.reading import Reading
from aoisched.sim.traces.trace import read_trace


def read(folder, content, node=None, **keys):
    (path := folder / "log").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_trace(path, node, reading=Reading(**keys))


def fates(trace):
    """Each link's packets, as in "1101", by user and channel."""
    found = {}
    for user, channel, rate in zip(trace.users, trace.channels, trace.rates, strict=True):
        link = trace.user_ids[user], trace.channel_ids[channel]
        found[link] = found.get(link, "") + str(int(rate))
    return dict(sorted(found.items()))
