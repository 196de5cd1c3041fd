"""A live access point as a scenario file, whose radio is what the scheduler has learned."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

from aoisched.client import AccessPoint, Condition, Outages, Status, UserStatus
from aoisched.sim.durations import written
from aoisched.sim.targets import target_toml

_EPOCHS = 5_000
NOTABLE_OUTAGE_SHARE = 0.02
"""A smaller share is only the scheduler's prior, and no evidence of outages."""


def scenario_text(
    access_point: AccessPoint, status: Status, links: Mapping[str, Mapping[str, float]]
) -> str:
    """`links` has the rates by user and channel, if the estimator tells users apart."""
    return "".join(f"{line}\n" for line in _lines(access_point, status, links))


def _lines(
    access_point: AccessPoint, status: Status, links: Mapping[str, Mapping[str, float]]
) -> Iterator[str]:
    yield f"# The rates are estimates, after {status.epoch_count:,} epochs."
    if not links:
        yield "# Only the estimator 'link' learns how the users' rates differ."
    if status.losses_have_memory:
        yield "# Outages are written as bursts, and the rates are raised to those between them."
    yield "# The scheduler does not know your timing: add [timing], or pass --frame and --lead."
    yield "# Add [[absences]] for the slots in which nobody, or not everybody, can send."
    if status.measurement_gain is not None:
        yield "# Its measurements are left out: to simulate them, add [sounding] and fading."
    yield f"id = {_quoted(access_point.id)}\nepochs = {_EPOCHS}"
    if access_point.epoch_seconds:
        yield f'epoch = "{written(access_point.epoch_seconds)}"'
    if access_point.max_transmissions:
        yield f"max_transmissions = {access_point.max_transmissions}"
    if policy := {key: value for key, value in vars(access_point.policy).items() if value}:
        yield "\n[policy]"
        yield from (f"{k} = {_quoted(v) if isinstance(v, str) else v}" for k, v in policy.items())

    # By id, since an update may have come between the calls that read these.
    learned, users = {c.id: c for c in status.channels}, {user.id: user for user in status.users}
    answering = [u.outages for u in status.users if u.condition != Condition.NOT_ANSWERING]
    links_up = _up(status.link_outages, status)
    users_up = fmean([_up(outages, status) for outages in answering] or [1])
    channels_up = {id: links_up * _up(own.outages, status) for id, own in learned.items()}
    for channel in access_point.channels:
        yield f"\n[[channels]]\nid = {_quoted(channel.id)}"
        yield f"transmission_cost = {channel.transmission_cost}"
        if channel.blocks:
            yield f"blocks = {list(channel.blocks)}"
        if channel.known_success_rate is not None:
            yield f"success_rate = {channel.known_success_rate}\nknown = true"
        elif own := learned.get(channel.id):
            evidence = f"# {own.attempt_count:,} attempts"
            rate = _between(own.estimated_success_rate, channels_up[channel.id] * users_up)
            yield f"success_rate = {rate}  {evidence}"
        if channel.id in learned:
            yield from _bursts("bursts", learned[channel.id].outages, status)
    estimated = {c.id for c in access_point.channels if c.known_success_rate is None}
    for user in access_point.users:
        yield f"\n[[users]]\nid = {_quoted(user.id)}"
        if user.holding_costs:
            yield f"holding_costs = {_costs(user.holding_costs)}"
        if user.target:
            yield f"target = {target_toml(user.target, access_point.epoch_seconds)}"
        if user.max_grant_share:
            yield f"max_grant_share = {user.max_grant_share}"
        up = _up(users[user.id].outages, status) if user.id in users else 1
        if pairs := [
            f"{_quoted(id)} = {_between(rate, up * channels_up.get(id, 1))}"
            for id, rate in links.get(user.id, {}).items()
            if id in estimated
        ]:
            yield f"success_rates = {{ {', '.join(pairs)} }}"
        if user.id in users:
            yield from _learned_behaviour(users[user.id], status)


def _learned_behaviour(user: UserStatus, status: Status) -> Iterator[str]:
    if user.condition == Condition.NOT_ANSWERING:
        yield 'outages = [{ kind = "dead" }]  # It does not answer.'
    else:
        yield from _bursts("bursts", user.outages, status)
        yield from _bursts("link_bursts", status.link_outages, status)
    if not (sampling := user.sampling):
        return
    delay = f", delay = {late}" if (late := min(round(sampling.delay_epochs), 10**9)) else ""
    if not sampling.is_on_demand:
        period = f"period = {min(sampling.interval_epochs, 1e9):.3f}"
        jitter = f", jitter = {sampling.jitter_epochs:.2f}" if sampling.periodic else ""
        kind = "periodic" if sampling.periodic else "poisson"
        yield f'sampling = {{ kind = "{kind}", {period}{jitter}{delay} }}'
        if not any(channel.empty_count for channel in status.channels):
            yield "null_frames = false  # No empty answer has ever been reported."
    elif delay:
        yield f'sampling = {{ kind = "periodic", period = 1{delay} }}'


def _up(outages: Outages, status: Status) -> float:
    """Returns the share of time outside outages. They count only once losses show memory."""
    is_real = status.losses_have_memory and outages.share >= NOTABLE_OUTAGE_SHARE
    return 1 - outages.share if is_real else 1


def _between(rate: float, up: float) -> str:
    """The rate between outages, from one that includes them."""
    return f"{rate / up if rate < up else float(rate > 0):.4f}"


def _bursts(key: str, outages: Outages, status: Status) -> Iterator[str]:
    if _up(outages, status) < 1:
        length = max(outages.mean_length_epochs, 1)
        gap = max(length * (1 - outages.share) / outages.share, 1)
        yield f"{key} = {{ mean_length = {length:.1f}, mean_gap = {gap:.1f} }}"


def _costs(costs: Sequence[float]) -> str:
    if len(costs) > 3 and all(cost == costs[0] * age for age, cost in enumerate(costs, start=1)):
        return f'{{ kind = "linear", ages = {len(costs)}, scale = {costs[0]} }}'
    lines = textwrap.wrap(", ".join(map(repr, costs)), 76, break_on_hyphens=False)
    return f"[{lines[0]}]" if len(lines) == 1 else "[\n    " + "\n    ".join(lines) + ",\n]"


def _quoted(text: str) -> str:
    """Quotes a TOML string. Control characters are escaped, so that the file is safe to print."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
