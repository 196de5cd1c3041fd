"""What a driver has to say: why it is on the fallback, and what went wrong of late."""

from aoisched.client._errors import SchedulerError, UnavailableError

_LINGERING_SLOTS = 32
_SLOTS_WORTH_A_WARNING = 100


class Diagnostics:
    def __init__(self) -> None:
        self.failure: SchedulerError | None = None
        """Of the latest call to the scheduler."""
        self.setback: SchedulerError | None = None
        """The latest failure, until a plan has come."""
        self.refusal: SchedulerError | None = None
        """The latest error that waiting will not mend, until a wait has raised it."""
        self.cause: SchedulerError | None = None
        """Of the fallback, if the latest slot was on it."""
        self.warnings: dict[str, str] = {}
        """By kind, until the shell has logged them."""
        self.is_registered, self.notice, self.fallback_epochs = False, "", 0
        self._incident: SchedulerError | None = None
        self._slots_since_incident = self._fallbacks_in_a_row = 0

    @property
    def has_incident(self) -> bool:
        return self._incident is not None and self._slots_since_incident < _LINGERING_SLOTS

    @property
    def error(self) -> SchedulerError | None:
        """An incident stays for some slots, so that it is seen, but hides nothing for long."""
        incident = self._incident if self.has_incident else None
        if incident and not self._slots_since_incident:
            return incident
        return self.failure or self.cause or incident

    def lateness(self, queued: int, lead: int) -> SchedulerError:
        """Why a plan that is due is not here, though the latest call did not fail."""
        if self.setback:
            message = f"catching up on {queued:,} reports, after: {self.setback}"
            return UnavailableError(message, self.setback.reason)
        if not self.is_registered:
            return UnavailableError("the scheduler has not answered yet", "STARTING")
        message = f"the plan did not come in time, with a lead of {lead} epochs"
        return UnavailableError(message, "LATE")

    def fall_back(self, cause: SchedulerError) -> None:
        self.cause = cause
        self.fallback_epochs += 1
        self._slots_since_incident += 1
        self._fallbacks_in_a_row += 1
        if self._fallbacks_in_a_row == _SLOTS_WORTH_A_WARNING and not self.failure:
            self.warnings["fallback"] = str(cause)

    def follow_plan(self) -> None:
        self.cause, self._fallbacks_in_a_row = None, 0
        self._slots_since_incident += 1

    def fail(self, error: SchedulerError, *, is_refusal: bool) -> None:
        if type(error) is not type(self.failure):
            self.warnings[type(error).__name__] = str(error)
        self.failure = self.setback = error
        if is_refusal:
            self.refusal = error

    def succeed(self) -> None:
        if self.refusal is self.failure:
            self.refusal = None
        self.failure = None

    def record(self, incident: SchedulerError, *, is_refusal: bool = False) -> None:
        """An incident is something that happened once, and has been dealt with."""
        self._incident, self._slots_since_incident = incident, 0
        self.tell(str(incident), incident.reason)
        if is_refusal:
            self.refusal = incident

    def tell(self, notice: str, kind: str) -> None:
        self.notice = self.warnings[kind] = notice
