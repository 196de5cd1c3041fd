"""The RPCs: decode, hand to the registry, encode. No rule of scheduling lives here."""

import base64

import numpy as np

from aoisched.core.errors import InvalidError, quoted
from aoisched.core.status import reachable_rates, status_of, success_rates
from aoisched.service import convert
from aoisched.service.bounds import Bounds
from aoisched.service.registry import Registry
from aoisched.service.settings import Token
from aoisched.v1 import scheduler_pb2 as pb

_DEFAULT_PAGE = 100
_LARGEST_PAGE = 1_000


class Servicer:
    """One method for each RPC. It is called once the caller may use the access point named."""

    def __init__(self, registry: Registry, bounds: Bounds) -> None:
        self._registry = registry
        self._bounds = bounds

    def Schedule(self, request: pb.ScheduleRequest) -> pb.ScheduleResponse:
        reply = self._registry.handle(request.access_point_id, [], convert.to_question(request))
        return convert.write_decision(reply.decisions[0], pb.ScheduleResponse())

    def ReportOutcome(self, request: pb.ReportOutcomeRequest) -> pb.ReportOutcomeResponse:
        reply = self._registry.handle(request.access_point_id, [convert.to_report(request)], None)
        record = reply.records[request.epoch]
        return pb.ReportOutcomeResponse(
            epoch=request.epoch,
            holding_cost=record.holding_cost,
            transmission_cost=record.transmission_cost,
        )

    def Step(self, request: pb.StepRequest) -> pb.StepResponse:
        reports = [convert.to_report(request.report)] if request.HasField("report") else []
        question = convert.to_question(request)
        reply = self._registry.handle(request.access_point_id, reports, question)
        return convert.write_decision(reply.decisions[0], pb.StepResponse())

    def Plan(self, request: pb.PlanRequest) -> pb.PlanResponse:
        reply = self._registry.handle(request.access_point_id, *convert.to_plan(request))
        response = pb.PlanResponse()
        for decision in reply.decisions:
            convert.write_decision(decision, response.decisions.add())
        return response

    def CreateAccessPoint(self, request: pb.CreateAccessPointRequest) -> None:
        self._registry.create(convert.to_config(request.access_point))

    def GetAccessPoint(self, request: pb.GetAccessPointRequest) -> pb.GetAccessPointResponse:
        status = self._registry.read(request.access_point_id, status_of)
        response = pb.GetAccessPointResponse(status=convert.from_status(status))
        if not request.status_only:
            convert.write_config(status.config, response.access_point)
        return response

    def UpdateAccessPoint(
        self, request: pb.UpdateAccessPointRequest
    ) -> pb.UpdateAccessPointResponse:
        status = self._registry.update(request.access_point_id, convert.to_change(request))
        return pb.UpdateAccessPointResponse(status=convert.from_status(status))

    def DeleteAccessPoint(
        self, request: pb.DeleteAccessPointRequest
    ) -> pb.DeleteAccessPointResponse:
        self._registry.delete(request.access_point_id)
        return pb.DeleteAccessPointResponse()

    def ListAccessPoints(
        self, request: pb.ListAccessPointsRequest, caller: Token
    ) -> pb.ListAccessPointsResponse:
        size, after = _page_size(request.page_size), _from_token("a", request.page_token)
        own = caller.access_points
        ids = list(self._registry.store.positions(after, size + 1 if own is None else None))
        if own is not None:
            ids = [id for id in ids if id in own]
        return pb.ListAccessPointsResponse(
            access_point_ids=ids[:size],
            next_page_token=_to_token("a", ids[size - 1]) if len(ids) > size else "",
        )

    def ListLinkEstimates(
        self, request: pb.ListLinkEstimatesRequest
    ) -> pb.ListLinkEstimatesResponse:
        size, place = _page_size(request.page_size), _from_token("u", request.page_token)
        config, rates = self._registry.read(
            request.access_point_id, lambda found: (found.config, success_rates(found))
        )
        # The next user by its id, or by its position if it has left since the page before.
        position, _, user_id = (place or "0").partition(" ")
        if not (position.isascii() and position.isdigit()):
            raise _bad_token(request.page_token)
        first = config.user_index.get(user_id, int(position))
        response = pb.ListLinkEstimatesResponse(channel_ids=config.channel_ids)
        rates = np.broadcast_to(rates, config.shape)
        for n, user_id in enumerate(config.user_ids[first : first + size], start=first):
            response.users.add(user_id=user_id, success_rates=rates[:, n].tolist())
        if (following := first + size) < len(config.user_ids):
            response.next_page_token = _to_token("u", f"{following} {config.user_ids[following]}")
        return response

    def GetLowerBound(self, request: pb.GetLowerBoundRequest) -> pb.GetLowerBoundResponse:
        with self._bounds.turn():
            status, rates = self._registry.read(
                request.access_point_id, lambda found: (status_of(found), reachable_rates(found))
            )
            cost, converged = self._bounds.compute(status.config, rates)
        return pb.GetLowerBoundResponse(
            lower_bound=cost,
            recent_cost=status.ledger.recent_cost,
            converged=converged,
            samples_are_stale=status.rhythms is not None,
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
