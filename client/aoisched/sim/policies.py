"""A policy in one word: NAME[+ESTIMATOR][:UCB_SIGMA][@HALF_LIFE], as in `priced+link`."""

import re

from aoisched.client import Policy
from aoisched.sim.files import InputError, shown

_NOTATION = re.compile(
    r"(?P<name>[^+:@]+)(\+(?P<estimator>[^+:@]+))?(:(?P<sigma>[^:@]+))?(@(?P<half_life>.+))?"
)


def parse_policy(text: str) -> Policy:
    """Parses the notation only. The scheduler checks that the names exist and go together."""
    try:
        if not (parts := _NOTATION.fullmatch(text.strip())):
            raise ValueError
        sigma, half_life = float(parts["sigma"] or 0), float(parts["half_life"] or 0)
    except ValueError:
        raise InputError(
            f"policy {shown(text)} is not written NAME[+ESTIMATOR][:UCB_SIGMA][@HALF_LIFE]"
        ) from None
    return Policy(parts["name"], parts["estimator"] or "", sigma, half_life)


def policy_notation(policy: Policy) -> str:
    return (
        (policy.name or "idx-v-r")
        + (f"+{policy.estimator}" if policy.estimator not in ("", "channel") else "")
        + (f":{policy.ucb_sigma:.15g}" if policy.ucb_sigma else "")
        + (f"@{policy.half_life_epochs:.15g}" if policy.half_life_epochs else "")
    )
