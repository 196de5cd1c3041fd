"""The RPCs: decode, hand to the registry, encode. No rule of scheduling lives here."""

import base64
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from aoisched.core.errors import InvalidError, quoted
from aoisched.core.status import reachable_rates, status_of, success_rates
from aoisched.core.work import items_seconds, users_seconds
from aoisched.service.bounds.runner import Bounds
from aoisched.service.calls import convert, monitoring
from aoisched.service.fleet.history import Histories
from aoisched.service.fleet.registry import Registry
from aoisched.service.settings import Token
from aoisched.service.threads import Threads
from aoisched.v1 import scheduler_pb2 as pb

T = TypeVar("T")

_DEFAULT_PAGE = 100
_LARGEST_PAGE = 1_000


class Servicer:
    """One method for each RPC. It is called once the caller may use the access point named."""

    def __init__(self, registry: Registry, bounds: Bounds, threads: Threads) -> None:
        self._registry = registry
        self._bounds = bounds
        self._histories = Histories()
        self._threads = threads

    def _convert(self, conversion: Callable[[], T], users: int) -> Awaitable[T]:
        """For a message that describes so many users."""
        return self._threads.run_in_lane(conversion, users_seconds(users))

    async def Schedule(self, request: pb.ScheduleRequest) -> pb.ScheduleResponse:
        reply = await self._registry.handle(
            request.access_point_id, [], convert.to_question(request)
        )
        return convert.write_decision(reply.decisions[0], pb.ScheduleResponse())

    async def ReportOutcome(self, request: pb.ReportOutcomeRequest) -> pb.ReportOutcomeResponse:
        reply = await self._registry.handle(
            request.access_point_id, [convert.to_report(request)], None
        )
        record = reply.records[request.epoch]
        return pb.ReportOutcomeResponse(
            epoch=request.epoch,
            holding_cost=record.holding_cost,
            transmission_cost=record.transmission_cost,
        )

    async def Step(self, request: pb.StepRequest) -> pb.StepResponse:
        reports = [convert.to_report(request.report)] if request.HasField("report") else []
        question = convert.to_question(request)
        reply = await self._registry.handle(request.access_point_id, reports, question)
        return convert.write_decision(reply.decisions[0], pb.StepResponse())

    async def Plan(self, request: pb.PlanRequest) -> pb.PlanResponse:
        items = sum(len(each.outcomes) + len(each.measurements) + 1 for each in request.reports)
        call = await self._threads.run(partial(convert.to_plan, request), items_seconds(items))
        decisions = (await self._registry.handle(request.access_point_id, *call)).decisions
        items = sum(len(decision.assignments) for decision in decisions)
        return await self._threads.run(partial(convert.from_plan, decisions), items_seconds(items))

    async def CreateAccessPoint(self, request: pb.CreateAccessPointRequest) -> None:
        message = request.access_point
        await self._registry.create(
            await self._convert(partial(convert.to_config, message), len(message.users))
        )

    async def GetAccessPoint(self, request: pb.GetAccessPointRequest) -> pb.GetAccessPointResponse:
        id = request.access_point_id
        history = self._histories.of(id) if request.include_history else None
        look = partial(monitoring.inspect, history, request.histogram_user_id)
        found = await self._registry.read(id, look)
        if history:
            self._histories.keep(id, history)
        config = found.status.config
        users = len(config.user_ids)
        response = await self._convert(partial(monitoring.from_inspection, found), users)
        if not request.status_only:
            await self._convert(partial(convert.write_config, config, response.access_point), users)
        return response

    async def UpdateAccessPoint(
        self, request: pb.UpdateAccessPointRequest
    ) -> pb.UpdateAccessPointResponse:
        change = await self._convert(partial(convert.to_change, request), len(request.users))
        status = await self._registry.update(request.access_point_id, change)
        message = await self._convert(partial(convert.from_status, status), len(status.ages))
        return pb.UpdateAccessPointResponse(status=message)

    async def DeleteAccessPoint(
        self, request: pb.DeleteAccessPointRequest
    ) -> pb.DeleteAccessPointResponse:
        await self._registry.delete(request.access_point_id)
        return pb.DeleteAccessPointResponse()

    async def ListAccessPoints(
        self, request: pb.ListAccessPointsRequest, caller: Token
    ) -> pb.ListAccessPointsResponse:
        size, after = _page_size(request.page_size), _from_token("a", request.page_token)
        own = caller.access_points
        limit = size + 1 if own is None else None
        stored = await self._threads.wait(partial(self._registry.store.positions, after, limit))
        ids = [id for id in stored if own is None or id in own]
        response = pb.ListAccessPointsResponse(
            access_point_ids=ids[:size],
            next_page_token=_to_token("a", ids[size - 1]) if len(ids) > size else "",
        )
        if request.include_summaries:
            async for _, status in self._registry.survey({id: stored[id] for id in ids[:size]}):
                if status:
                    monitoring.write_summary(status, response.summaries.add())
        return response

    async def ListLinkEstimates(
        self, request: pb.ListLinkEstimatesRequest
    ) -> pb.ListLinkEstimatesResponse:
        size, place = _page_size(request.page_size), _from_token("u", request.page_token)
        config, rates = await self._registry.read(
            request.access_point_id, lambda found: (found.config, success_rates(found))
        )
        # The next user by its id, or by its position if it has left since the page before.
        position, _, user_id = (place or "0").partition(" ")
        if not (position.isascii() and position.isdigit()):
            raise _bad_token(request.page_token)
        first = config.user_index.get(user_id, int(position))
        users = range(len(config.user_ids))[first : first + size]
        response = await self._convert(partial(convert.from_rates, config, rates, users), size)
        if (following := first + size) < len(config.user_ids):
            response.next_page_token = _to_token("u", f"{following} {config.user_ids[following]}")
        return response

    async def GetLowerBound(self, request: pb.GetLowerBoundRequest) -> pb.GetLowerBoundResponse:
        async with self._bounds.turn():
            status, rates = await self._registry.read(
                request.access_point_id, lambda found: (status_of(found), reachable_rates(found))
            )
            computing = partial(self._bounds.compute, status.config, rates)
            cost, converged = await self._threads.wait(computing)
        return pb.GetLowerBoundResponse(
            lower_bound=cost,
            recent_cost=status.ledger.recent_cost,
            converged=converged,
            samples_are_stale=status.rhythms is not None,
            losses_have_memory=status.losses_have_memory,
        )


def _page_size(asked: int) -> int:
    if asked < 0:
        raise InvalidError(f"page_size is {asked}; it must not be negative")
    return min(asked or _DEFAULT_PAGE, _LARGEST_PAGE)


def _to_token(listing: str, place: str) -> str:
    return base64.b64encode(f"{listing}:{place}".encode()).decode()


def _from_token(listing: str, token: str) -> str:
    try:
        text = base64.b64decode(token, validate=True).decode() if len(token) < 256 else ""
    except ValueError:
        text = ""
    if token and not text.startswith(f"{listing}:"):
        raise _bad_token(token)
    return text[len(listing) + 1 :]


def _bad_token(token: str) -> InvalidError:
    return InvalidError(f"page_token {quoted(token)} is not one that this listing gave out")
