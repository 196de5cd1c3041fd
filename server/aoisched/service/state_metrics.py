"""The metrics of the access points and the server, read at scrape time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import cast

from prometheus_client import Metric
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample

from aoisched.core import catalog
from aoisched.core.arrays import Floats
from aoisched.core.status import Condition, Status
from aoisched.service.access import Gate
from aoisched.service.courtesy import giving_way
from aoisched.service.registry import Registry
from aoisched.storage.base import Position, StoreError

# A name that ends in _total is a counter, and any other is a gauge.
_BY_ACCESS_POINT: dict[str, tuple[str, Callable[[Status], float]]] = {
    "epochs_total": ("Closed epochs.", lambda s: s.ledger.epoch_count),
    "holding_cost_total": ("Holding cost charged.", lambda s: s.ledger.holding_cost),
    "transmission_cost_total": ("Transmission cost charged.", lambda s: s.ledger.transmission_cost),
    "late_reports_total": ("Reports of closed epochs.", lambda s: s.ledger.late_report_count),
    "missing_reports_total": (
        "Epochs closed without a report.",
        lambda s: s.ledger.missing_report_count,
    ),
    "unreported_decisions_total": (
        "Epochs that were decided and never reported.",
        lambda s: s.unreported_decisions,
    ),
    "planned_epochs": ("Open epochs that have their answer.", lambda s: s.planned_epochs),
    "users": ("Users.", lambda s: len(s.ages)),
    "users_never_served": ("Users not worth any transmission.", lambda s: s.never_served.sum()),
    "users_not_answering": (
        "Users that miss grant after grant while others are heard.",
        lambda s: s.count(Condition.NOT_ANSWERING),
    ),
    "users_outbid": (
        "Users far past the end of their tables, because others get every grant.",
        lambda s: s.count(Condition.OUTBID),
    ),
    "mean_age_epochs": ("The users' mean age.", lambda s: s.ages.mean() if len(s.ages) else 0),
    "max_age_epochs": ("The largest age of any user.", lambda s: s.ages.max(initial=0)),
    "max_age_ratio": (
        "The largest age as a multiple of its table's length, among users worth serving.",
        lambda s: (s.ages / s.config.tables.lengths)[~s.never_served].max(initial=0),
    ),
}
_BY_CHANNEL: dict[str, tuple[str, Callable[[Status], Floats | list[int] | None]]] = {
    "channel_success_ratio": ("The estimated success rate.", lambda s: s.channel_rates),
    "channel_attempts_total": ("Reported transmissions.", lambda s: s.attempts),
    "channel_deliveries_total": ("Reported deliveries and empty answers.", lambda s: s.successes),
    "channel_excused_total": ("Losses put down to users that did not answer.", lambda s: s.excused),
    "channel_empty_polls_total": ("Answers that had nothing new.", lambda s: s.empties),
    "channel_price": ("What one more such channel would save per epoch.", lambda s: s.prices),
}


class StateMetrics(Collector):
    def __init__(self, registry: Registry, gate: Gate, max_user_series: int) -> None:
        self._registry = registry
        self._gate = gate
        self._max_user_series = max_user_series

    def collect(self) -> Iterator[Metric]:
        registry = self._registry
        stored: dict[str, Position] = {}
        statuses: list[Status] = []
        # Without the store, nobody can tell which replica speaks for an access point.
        with suppress(StoreError):
            stored = registry.store.positions()
            statuses.extend(giving_way(registry.statuses(stored)))

        for name, text, value in (
            ("store_up", "1 while the store answers.", registry.store.is_ready()),
            ("open_streams", "Open Step streams.", self._gate.open_streams),
            ("loaded_access_points", "Access points in memory.", len(registry.cache.slots())),
            ("claimed_memory_bytes", "Memory claimed by them.", registry.cache.claimed_bytes),
            ("memory_limit_bytes", "The most that they may claim.", registry.cache.most_bytes),
        ):
            yield _family(name, text, [({}, value)])
        yield _family(
            "access_point_stored",
            "1 for each access point in the store. Every replica says so.",
            (({"access_point": id}, 1) for id in stored),
        )
        yield _family("policy_info", "1, with the policy in force.", map(_policy_info, statuses))
        for name, (text, read) in _BY_ACCESS_POINT.items():
            yield _family(name, text, (({"access_point": s.config.id}, read(s)) for s in statuses))
        for name, (text, read_all) in _BY_CHANNEL.items():
            yield _family(name, text, _by_channel(statuses, read_all))
        yield _family("user_age_epochs", "A user's age of information.", self._ages(statuses))

    def _ages(self, statuses: list[Status]) -> Iterator[tuple[dict[str, str], float]]:
        """The series are shared out evenly; what a small access point leaves goes to the rest."""
        left = self._max_user_series
        by_size = sorted(statuses, key=lambda status: (len(status.ages), status.config.id))
        for done, status in enumerate(by_size):
            share = min(len(status.ages), left // (len(by_size) - done))
            left -= share
            for user_id, age in zip(status.config.user_ids[:share], status.ages, strict=False):
                yield {"access_point": status.config.id, "user": user_id}, age


def _policy_info(status: Status) -> tuple[dict[str, str], float]:
    policy = catalog.resolved(status.config.policy)
    return {
        "access_point": status.config.id,
        "policy": policy.name,
        "estimator": policy.estimator,
    }, 1


def _by_channel(
    statuses: list[Status], read: Callable[[Status], Floats | list[int] | None]
) -> Iterator[tuple[dict[str, str], float]]:
    for status in statuses:
        if (values := read(status)) is not None:
            for channel_id, value in zip(status.config.channel_ids, values, strict=True):
                yield {"access_point": status.config.id, "channel": channel_id}, value


def _family(name: str, text: str, series: Iterable[tuple[dict[str, str], float]]) -> Metric:
    name = f"aoisched_{name}"
    kind = "counter" if name.endswith("_total") else "gauge"
    family = Metric(name.removesuffix("_total"), text, kind)
    samples = (Sample(name, labels, float(value)) for labels, value in series)
    # Lazy, so that the time of writing each one out is also broken up.
    family.samples = cast(list[Sample], giving_way(samples))
    return family
