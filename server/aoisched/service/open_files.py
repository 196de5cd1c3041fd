"""Each connection is an open file, and a process gets only so many."""

import logging
import os
import sys
import time

_log = logging.getLogger(__name__)

# For the store, scrapes, probes and lower bounds, which must work when connections have run out.
_RESERVE = 128
_MOST = 1 << 20
_QUIET_SECONDS = 60
_ADVICE = "raise the hard limit (ulimit -Hn, or LimitNOFILE in systemd)"


class OpenFiles:
    def __init__(self, wanted_connections: int) -> None:
        self.most_connections = max(_raised_limit() - _RESERVE, 1)
        self._warned = -float("inf")
        if self.most_connections < wanted_connections:
            _log.warning(
                "the limit on open files leaves room for %d connections; for more, %s",
                self.most_connections,
                _ADVICE,
            )

    def check(self) -> None:
        """Logs that files are running out, since gRPC then refuses connections without logging."""
        try:
            # A new file gets the lowest number that is free.
            os.close(lowest_free := os.open(os.devnull, os.O_RDONLY))
        except OSError:
            lowest_free = _MOST
        if (
            lowest_free >= self.most_connections
            and time.monotonic() > self._warned + _QUIET_SECONDS
        ):
            self._warned = time.monotonic()
            _log.error("open files are running out, so new connections are refused; %s", _ADVICE)


def _raised_limit() -> int:
    if sys.platform == "win32":
        return _MOST
    import resource

    soft, hard = (
        _MOST if limit == resource.RLIM_INFINITY else min(limit, _MOST)
        for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    while hard > soft:
        try:
            unchanged = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, unchanged))
            return hard
        except (ValueError, OSError):  # macOS allows less than it says.
            hard //= 2
    return soft
