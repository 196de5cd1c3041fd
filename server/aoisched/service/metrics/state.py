"""The metrics of the access points and the server, read at scrape time."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from aoisched.core import catalog
from aoisched.core.arrays import Floats
from aoisched.core.epochs.verdicts import TargetState
from aoisched.core.status import Condition, Status
from aoisched.service.fleet.registry import Registry
from aoisched.service.metrics.users import DESCRIPTIONS, UserFigures
from aoisched.service.security.gate import Gate
from aoisched.service.turns import in_slices
from aoisched.storage.base import StoreError

# A name that ends in _total is a counter, and any other is a gauge.
_BY_ACCESS_POINT: dict[str, tuple[str, Callable[[Status], float | None]]] = {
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
    "users_never_served": (
        "Users not worth any transmission.",
        lambda s: s.census.counts[Condition.NOT_WORTH_SENDING],
    ),
    "users_not_answering": (
        "Users that miss grant after grant while others are heard.",
        lambda s: s.census.counts[Condition.NOT_ANSWERING],
    ),
    "users_outbid": (
        "Users far past the end of their tables, because others get every grant.",
        lambda s: s.census.counts[Condition.OUTBID],
    ),
    "users_held_by_budget": (
        "Users that would be served more often, but for their max_grant_share.",
        lambda s: s.census.counts[Condition.HELD_BY_BUDGET],
    ),
    "users_missing_target": (
        "Users whose recent epochs miss their age target.",
        lambda s: s.config.has_targets and (s.freshness.target_states == TargetState.MISSED).sum(),
    ),
    "followed_ratio": (
        "The share of recent reported epochs in which the radio did what was decided.",
        lambda s: s.ledger.followed_share,
    ),
    "measurement_gain_ratio": (
        "The share of the log loss of recent outcomes that measurements removed, if any were made.",
        lambda s: s.measurement_gain,
    ),
    "unreported_plan_ratio": (
        "The share of recent planned epochs that the radio passed over.",
        lambda s: s.passed_over_share,
    ),
    "user_outage_ratio": (
        "The users' mean share of recent time in outages; 0 while losses show no memory.",
        lambda s: s.losses_have_memory and s.user_outages.shares.sum() / (len(s.ages) or 1),
    ),
    "mean_age_epochs": ("The users' mean age.", lambda s: s.census.mean_age),
    "max_age_epochs": ("The largest age of any user.", lambda s: s.census.max_age),
    "max_age_ratio": (
        "The largest age as a multiple of its table's length, or of what its target allows, among "
        "users that are worth serving and not held by a budget.",
        lambda s: s.census.max_age_ratio,
    ),
}
_BY_CHANNEL: dict[str, tuple[str, Callable[[Status], Floats | list[int] | None]]] = {
    "channel_success_ratio": ("The estimated success rate.", lambda s: s.channel_rates),
    "channel_attempts_total": ("Reported transmissions.", lambda s: s.attempts),
    "channel_deliveries_total": ("Reported deliveries and empty answers.", lambda s: s.successes),
    "channel_excused_total": ("Losses put down to users that did not answer.", lambda s: s.excused),
    "channel_empty_polls_total": ("Answers that had nothing new.", lambda s: s.empties),
    "channel_outage_ratio": (
        "The share of recent time in outages; 0 while losses show no memory.",
        lambda s: s.channel_outages.shares if s.losses_have_memory else [0] * len(s.attempts),
    ),
    "channel_price": ("What one more such channel would save per epoch.", lambda s: s.prices),
}


_OTHERS = {
    "access_point_stored": "1 for each access point in the store. Every replica says so.",
    "policy_info": "1, with the policy in force.",
    **DESCRIPTIONS,
}


class StateMetrics:
    """It writes the text format itself: through prometheus_client, a fleet takes much longer."""

    def __init__(self, registry: Registry, gate: Gate, max_user_series: int) -> None:
        self._registry = registry
        self._gate = gate
        self._max_user_series = max_user_series

    async def render(self) -> list[bytearray]:
        registry, cache = self._registry, self._registry.cache
        texts = _OTHERS | {n: row[0] for n, row in (_BY_ACCESS_POINT | _BY_CHANNEL).items()}
        families = {name: _Family(name, text) for name, text in texts.items()}
        users = []
        # Without the store, nobody can tell which replica speaks for an access point.
        with suppress(StoreError):
            async for id, status in registry.survey():
                own = f"access_point={_quoted(id)}"
                families["access_point_stored"].add(_braced(own), 1)
                if status:
                    _add_status(families, own, status)
                    figures = status.config, status.ages, status.budget_use, status.freshness
                    users.append((len(status.ages), own, UserFigures(*figures)))

        async for name, labels, value in in_slices(self._user_series(users)):
            families[name].add(labels, value)

        for name, text, value in (
            ("store_up", "1 while the store answers.", registry.store.is_ready()),
            ("open_streams", "Open Step streams.", self._gate.open_streams),
            ("loaded_access_points", "Access points in memory.", len(cache.claimants())),
            ("claimed_memory_bytes", "Memory claimed by them.", cache.claimed_bytes),
            ("memory_limit_bytes", "The most that they may claim.", cache.most_bytes),
        ):
            families[name] = _Family(name, text)
            families[name].add(b"", value)
        return [family.text for family in families.values()]

    def _user_series(
        self, users: list[tuple[int, str, UserFigures]]
    ) -> Iterator[tuple[str, bytes, float]]:
        """The series are shared out evenly. What a small access point leaves goes to the rest."""
        left = self._max_user_series
        for done, (count, own, each) in enumerate(sorted(users)):
            left -= (share := min(count, left // (len(users) - done)))
            for name, n, labels, value in each.samples(share) if share else ():
                yield name, _braced(own, f"user={_quoted(each.config.user_ids[n])}", *labels), value


class _Family:
    def __init__(self, name: str, help: str) -> None:
        name = f"aoisched_{name}"
        kind = "counter" if name.endswith("_total") else "gauge"
        self.text = bytearray(f"# HELP {name} {help}\n# TYPE {name} {kind}\n".encode())
        self._line = f"{name}%b %r\n".encode()

    def add(self, labels: bytes, value: float) -> None:
        self.text += self._line % (labels, float(value))

    def add_each(self, labels: list[bytes], values: Floats | list[int]) -> None:
        numbers = values if isinstance(values, list) else values.tolist()
        self.text += b"".join(map(self._line.__mod__, zip(labels, numbers, strict=True)))


def _add_status(families: dict[str, _Family], own: str, status: Status) -> None:
    policy = catalog.resolved(status.config.policy)
    names = f'estimator="{policy.estimator}",policy="{policy.name}"'
    families["policy_info"].add(_braced(own, names), 1)
    labels = _braced(own)
    for name, (_, read) in _BY_ACCESS_POINT.items():
        if (value := read(status)) is not None:
            families[name].add(labels, value)
    channels = [_braced(own, f"channel={_quoted(id)}") for id in status.config.channel_ids]
    for name, (_, read_all) in _BY_CHANNEL.items():
        if (values := read_all(status)) is not None:
            families[name].add_each(channels, values)


def _braced(*labels: str) -> bytes:
    return f"{{{','.join(labels)}}}".encode()


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"") + '"'
