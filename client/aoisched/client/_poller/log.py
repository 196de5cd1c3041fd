"""The poller's warnings. A fault that recurs with every poll must not flood the log."""

import logging
import math
import time

_log = logging.getLogger("aoisched.client")

_QUIET_SECONDS = 10.0


class ThrottledLog:
    def __init__(self, access_point_id: str) -> None:
        self._id = access_point_id
        self._logged_at: dict[str, float] = {}

    def warn(self, kind: str, text: str) -> None:
        """Logs the text, unless another of its kind was logged within the last ten seconds."""
        now = time.monotonic()
        if now - self._logged_at.get(kind, -math.inf) > _QUIET_SECONDS:
            self._logged_at[kind] = now
            _log.warning("access point %r: %s", self._id, text)
