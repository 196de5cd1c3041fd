"""An access point's status in words."""

from aoisched.client import Condition, Policy, Sampling, Status, Summary, TargetState, UserStatus
from aoisched.client._driver.budgets import BURST
from aoisched.sim.durations import time_text
from aoisched.sim.export import NOTABLE_OUTAGE_SHARE
from aoisched.sim.targets import target_use

TARGET_STATES = {
    TargetState.MET: "met in the recent epochs",
    TargetState.MISSED: "MISSED in the recent epochs",
    TargetState.UNDECIDED: "undecided, for want of evidence",
}
REASONS = {
    "granted": ("granted", ""),
    "outbid": ("outbid", "others were more urgent, or it was still fresh enough"),
    "budget": ("budget", "its max_grant_share held it back"),
    "unavailable": ("unavailable", "the access point listed it as unable to send"),
    "outage": ("in an outage", "its links were probably down"),
    "no_sample_due": ("no sample due", "it probably had nothing new"),
    "fallback": ("fallback", "the radio did not do what was decided"),
}
"""For each field of `EpochShares`, its name and its meaning."""

_NOTABLE_UNREPORTED_SHARE = 0.1
_LEAST_FOLLOWED_SHARE = 0.9
# A user that sleeps on a short cycle is mostly unavailable too, but it stays young.
_UNAVAILABLE_SHARE, _UNAVAILABLE_AGE = 0.9, 250


def number(value: float) -> str:
    return f"{value:,.3f}" if value == 0 or 0.01 <= abs(value) < 1e9 else f"{value:.4g}"


def percent(share: float) -> str:
    """With enough digits for a share as small as 0.001%."""
    return f"{100 * share:.3g}%"


def policy_name(policy: Policy) -> str:
    sigma = f", σ = {policy.ucb_sigma:g}" if policy.ucb_sigma else ""
    return f"{policy.name} with {policy.estimator}{sigma}"


def span(epochs: float, status: Status, digits: int = 0) -> str:
    """In real units if the length of an epoch is known, and else in epochs with so many digits."""
    seconds = status.epoch_seconds
    return time_text(epochs, seconds) if seconds else f"{epochs:,.{digits}f}"


def rhythm(sampling: Sampling, status: Status) -> str:
    interval = span(sampling.interval_epochs, status, 1)
    if sampling.periodic:
        return f"every {interval} ± {span(sampling.jitter_epochs, status, 1)}"
    return "on demand" if sampling.is_on_demand else f"at random, 1 in {interval}"


def warnings(status: Status) -> list[str]:
    """What is wrong between the scheduler and the radio."""
    lines = []
    if radio_trouble(status.followed_share):
        lines += [
            f"The radio did what was decided in {status.followed_share:.0%} of the recent epochs.",
            "It is probably on its fallback because plans come late; see its driver's error.",
        ]
    if (share := status.unreported_plan_share) >= _NOTABLE_UNREPORTED_SHARE:
        lines += [
            f"{share:.0%} of the planned epochs go unreported, so their grants are wasted.",
            "If the radio has slots in which nobody can send, declare them as absences.",
        ]
    return lines


def remarks(status: Status) -> list[str]:
    """What helps to read the figures."""
    lines = []
    if (gain := status.measurement_gain) is not None:
        lines.append(
            f"Signal strengths remove {gain:.0%} of the uncertainty about recent outcomes."
        )
    if status.losses_have_memory:
        lines.append("Losses have memory: they come in outages, which the scheduler waits out.")
        if (links := status.link_outages).share >= NOTABLE_OUTAGE_SHARE:
            lines.append(
                f"A single link is out {links.share:.0%} of the time, "
                f"in outages lasting {span(links.mean_length_epochs, status)}"
                + ("." if status.epoch_seconds else " epochs.")
            )
    if any(round(user.budget_use or 0, 2) > 1 for user in status.users):
        lines += [
            f"A budget allows a burst of {BURST:g} grants on top, so its use can pass 100%.",
            "Transmissions without a grant count too.",
        ]
    return lines


def notices(status: Status) -> list[str]:
    """What a reader of the tables should know first."""
    return warnings(status) + remarks(status)


def plight(user: UserStatus) -> tuple[bool, float, int]:
    """A key to sort by. It is highest for the user that is worst off."""
    use = target_use(user.target, user.late_share, user.mean_age) if user.target else -1
    return user.target_state == TargetState.MISSED, use, user.age


def _is_kept_unavailable(user: UserStatus) -> bool:
    """No condition names it, since it is the access point's own choice."""
    recent = user.recent_epochs
    is_mostly = recent.unavailable > _UNAVAILABLE_SHARE * (1 - recent.fallback)
    is_old = user.age > _UNAVAILABLE_AGE and user.target_state != TargetState.MET
    return user.condition == Condition.SERVED and is_mostly and is_old


def cause_of(user: UserStatus) -> str:
    """What keeps it from being served, if anything does."""
    if _is_kept_unavailable(user):
        return "listed as unavailable"
    causes = {
        Condition.NOT_ANSWERING: f"does not answer: {user.miss_count:,} misses",
        Condition.OUTBID: "outbid: others get every grant",
        Condition.NOT_WORTH_SENDING: "never served: not worth sending",
        Condition.HELD_BY_BUDGET: "held by budget",
    }
    return causes.get(user.condition, "")


def trouble_of(user: UserStatus) -> str:
    """Empty if it fares well."""
    is_missed = user.target_state == TargetState.MISSED
    return "; ".join(filter(None, ["target MISSED" * is_missed, cause_of(user)]))


def conditions(summary: Summary) -> list[str]:
    """How many users are in each condition but served."""
    counts = {
        "not answering": summary.not_answering_count,
        "outbid": summary.outbid_count,
        "never served": summary.not_worth_sending_count,
        "held by budget": summary.held_by_budget_count,
    }
    return [f"{count:,} {text}" for text, count in counts.items() if count]


def troubles(status: Status) -> str:
    """How many users fare badly, by cause. Empty if none does."""
    summary = Summary.of("", status)
    parts = conditions(summary)
    if summary.missed_target_count:
        parts.insert(0, f"{summary.missed_target_count:,} off target")
    if unavailable := sum(map(_is_kept_unavailable, status.users)):
        parts.append(f"{unavailable:,} unavailable")
    return ", ".join(parts)


def radio_trouble(followed_share: float) -> str:
    is_low = followed_share < _LEAST_FOLLOWED_SHARE
    return f"follows {followed_share:.0%} of its plans" if is_low else ""
