"""What goes into each Plan call, and what follows from its result. Ticks become epochs here."""

from collections.abc import Sequence

from aoisched.client._driver.measurements import align
from aoisched.client._driver.outbox import TickReport
from aoisched.client._driver.pace import MOST_FRAME
from aoisched.client._driver.plans import OPEN_EPOCHS, Plan
from aoisched.client._driver.radio import RadioSide
from aoisched.client._driver.server_copy import ServerCopy
from aoisched.client._errors import SchedulerError
from aoisched.client._values import Assignment
from aoisched.v1 import scheduler_pb2 as pb

_MOST_OUTCOMES = 16_384
_MOST_MEASUREMENT_BYTES = 4 << 20
_MOST_RESTRICTED_IDS = 65_536
_MOST_PLAN_WORK = 2**24


class PlanCalls:
    def __init__(self, radio: RadioSide, server: ServerCopy) -> None:
        self._radio, self._server = radio, server
        self.is_refused = False
        """Whether the server has refused to plan, and has sent no plan since."""
        self._offset = 1
        """An epoch is a tick plus this."""
        self._least_epoch = 1
        """The next call must name no earlier one."""
        self._closed = 0
        """This driver's own plans may have closed the epochs before it."""
        self._is_first = False
        """Whether the next call starts the server's count of epochs."""
        self._suspects = 0
        """So many queued reports go one by one, since one of them has been refused."""
        self._reports_go_first = False
        # Of the call under way: its count of reports, its ticks, those of them that are idle, and
        # whether it names an epoch before `_closed`.
        self._sent, self._ticks, self._idle, self._was_closed = 0, range(0), set[int](), False

    def resume(self, status: pb.AccessPointStatus) -> None:
        self._least_epoch, self._is_first = status.epoch or 1, not status.epoch_count

    def request(self) -> pb.PlanRequest:
        radio, server, reports = self._radio, self._server, self._batch()
        goes_alone = self._suspects or self._reports_go_first
        is_behind = len(reports) < len(radio.outbox.queue)
        ticks = range(0) if reports and (goes_alone or is_behind) else radio.wanted()
        earliest = reports[0].message.epoch if reports else radio.counter.oldest
        # A counter that outlived a reboot keeps its gap. Any other goes on from the server's epoch.
        self._offset = offset = max(self._offset, self._least_epoch - earliest)
        self._least_epoch, self._sent, self._ticks, self._idle = 1, len(reports), range(0), set()
        request = pb.PlanRequest(access_point_id=server.access_point.id)
        if self._is_first and not reports and earliest < ticks.start:
            request.first_epoch = earliest + offset  # An earlier slot may yet be reported.
        elif ticks:
            self._ask_for(ticks, request)
        for report, channel_order in reports:
            # After a long absence has been planned across, nothing can be said of its slots.
            if report.outcomes or report.epoch + offset >= self._closed or self._is_first:
                request.reports.append(report)
                request.reports[-1].epoch += offset
                if report.measurements:
                    align(request.reports[-1], channel_order, server.channel_order, server.users)
        first, end = earliest + offset, request.first_epoch + request.epoch_count
        self._was_closed = first < self._closed
        self._closed = max(self._closed, first if self._is_first else 0, end - OPEN_EPOCHS)
        return request

    def receive(self, plans: Sequence[Sequence[Assignment]]) -> None:
        radio, known = self._radio, self._server.users
        pairs = zip(self._ticks, plans, strict=True)
        usable = [None if tick in self._idle else Plan(grants, known) for tick, grants in pairs]
        radio.outbox.confirm(self._sent)
        self._suspects = max(self._suspects - self._sent, 0)
        self._is_first = self._reports_go_first = False
        if usable and not radio.is_closing:
            self.is_refused, radio.diagnostics.setback = False, None
            radio.plans.receive(self._ticks, usable)

    def blame_reports(self, refusal: SchedulerError) -> bool:
        """Narrows a refusal down to one report, and mends or drops that. False if it had none."""
        outbox, diagnostics, server = self._radio.outbox, self._radio.diagnostics, self._server
        if self._sent != 1 or self._ticks:
            self._suspects, self.is_refused = self._sent, self.is_refused or not self._sent
            return self._sent > 0
        self._suspects = 0
        # Those who never joined go first, since the server may still take one who has left.
        known = (server.past_users, server.past_channels), (server.users, server.channels)
        if not any(outbox.leave_out_strangers(*ids) for ids in known):
            outbox.drop_first()
            diagnostics.record(refusal, is_refusal=True)
        elif not diagnostics.has_incident:  # Else that is the refusal of the stranger's update.
            diagnostics.record(refusal)
        return True

    def ask_for_less(self) -> None:
        """The server has no memory for the plan. Reports must get through all the same."""
        if self._ticks:
            self.is_refused = self._reports_go_first = True
            self._radio.pace.start_over()

    def explain_conflict(self, error: SchedulerError) -> None:
        """The server has closed an epoch of the call, or has another report of it."""
        if self._was_closed:
            message = "the radio is back from a slot far ahead, and goes on from the server's epoch"
        else:
            id = self._server.access_point.id
            message = f"a second driver, or another caller, is reporting for {id!r} too"
        error.args, error.reason = (message,), "WILD_SLOT" if self._was_closed else "SECOND_DRIVER"
        self._radio.diagnostics.record(error)

    def _batch(self) -> list[TickReport]:
        """As many of the leading reports as one call can take, and at least one."""
        channels, room = len(self._server.channels), _MOST_MEASUREMENT_BYTES
        most = 1 if self._suspects else min(MOST_FRAME, _MOST_OUTCOMES // (channels + 1))
        batch: list[TickReport] = []
        for report in self._radio.outbox.leading_reports():
            room -= len(report.message.measurements) * (256 + 8 * channels)
            if batch and (room < 0 or len(batch) >= most):
                break
            batch.append(report)
        return batch

    def _ask_for(self, ticks: range, request: pb.PlanRequest) -> None:
        """Fills in as many of the ticks as one call can take."""
        radio, users, channels = self._radio, self._server.users, self._server.channels
        ticks = ticks[: max(_MOST_PLAN_WORK // max(len(users) * len(channels), 1), 1)]
        while len(ticks) > 1 and radio.plans.absent(ticks[-1]).everyone:
            ticks = ticks[:-1]
        room = _MOST_RESTRICTED_IDS
        for position, tick in enumerate(ticks):
            if not (absent := radio.plans.absent(tick)):
                continue
            away = users & absent.users, channels if absent.everyone else channels & absent.channels
            if (room := room - sum(map(len, away))) < 0 and position:
                ticks = ticks[:position]
                break
            if absent.everyone:
                self._idle.add(tick)
            request.restrictions.add(
                epoch=tick + self._offset,
                unavailable_user_ids=away[0],
                unavailable_channel_ids=away[1],
            )
        self._ticks = ticks
        request.first_epoch, request.epoch_count = ticks.start + self._offset, len(ticks)
        request.unavailable_user_ids.extend(users & radio.unavailable.users)
        request.unavailable_channel_ids.extend(channels & radio.unavailable.channels)
