"""The family of random networks on which the scoreboard judges the scheduler.

A seed gives one network: a size, one or two radio troubles, cost tables, a frame, and perhaps dead
users, sensors, budgets, unequal weights and transmission costs.
"""

import math
import random
from typing import NamedTuple

from aoisched.sim import Scenario
from tests.support.networks import scenario

EPOCHS = 5_000
PERIODIC = "periodic interference"
TROUBLES = (
    "independent losses",
    "user fades",
    "fast fades, low margins",
    "link fades",
    "user bursts",
    "link bursts",
    "channel bursts",
    PERIODIC,
    "channels break and mend",
)


class Network(NamedTuple):
    scenario: Scenario
    traits: list[str]
    living: int
    """The users that are listed first, so many of them, are not dead."""
    round: float
    """The epochs in which round robin gives every user one turn."""


def draw(seed):
    rng = random.Random(seed)
    channel_count = rng.choice([1, 1, 2, 3, 4, 4, 8])
    capacity = rng.randint(1, 3) if channel_count > 3 and rng.random() < 0.3 else channel_count
    living = min(round(capacity * _log_uniform(rng, 2, 24)) + 1, 32)
    dead = rng.randint(1, max(living // 3, 1)) if rng.random() < 0.2 else 0
    turn = (living + dead) / capacity

    user = {"link_quality": rng.choice([1, [0.8, 1], [0.5, 1]])}
    channels = [{"id": m, "success_rate": rng.uniform(0.75, 1)} for m in range(channel_count)]
    traits = rng.sample(TROUBLES, rng.choice([1, 1, 1, 2]))
    for trouble in traits:
        _add_trouble(rng, trouble, user, channels)
    kind, user["holding_costs"] = _table(rng, turn)
    frame = rng.choice([1, 1, 1, 1, 4, 10, 10, 32, 101, 101])
    traits += [kind, f"frames of {frame}"] + ["dead users"] * bool(dead)

    groups = [user | {"id": name, "count": (living + k) // 3} for k, name in enumerate("abc")]
    if rng.random() < 0.3:
        traits.append("unequal weights")
        for group in groups:
            group["holding_costs"] = user["holding_costs"] | {"scale": _log_uniform(rng, 1, 20)}
    if rng.random() < 0.2:
        traits.append("sensors")
        null_frames = rng.random() < 0.7
        for group in groups[rng.randrange(3) :]:
            sampling = {"kind": rng.choice(["periodic", "poisson"]), "period": [turn, 3 * turn]}
            group |= {"sampling": sampling, "null_frames": null_frames}
    if rng.random() < 0.15 and PERIODIC not in traits:  # The shuffled order keeps no budgets.
        traits.append("budgets")
        groups[0]["max_grant_share"] = rng.uniform(0.3, 1.2) / max(turn, 1.2)
    if rng.random() < 0.2:
        traits.append("transmission costs")
        for channel in channels:
            channel["transmission_cost"] = rng.uniform(0, 0.3 if kind == "step costs" else turn)
    if dead:
        outage = {"kind": rng.choice(["dead", "silent"]), "starts_at": rng.choice([1, 500, 2_000])}
        groups.append(user | {"id": "dead", "count": dead, "outages": [outage]})

    setting = scenario(
        epochs=EPOCHS,
        max_transmissions=capacity,
        timing={"frame": frame},
        users=groups,
        channels=channels,
    )
    return Network(setting, traits, living, turn)


def _add_trouble(rng, trouble, user, channels):
    def bursts():
        length = _log_uniform(rng, 3, 100)
        return {"mean_length": length, "mean_gap": length * rng.uniform(2, 10)}

    some_channels = rng.sample(channels, rng.randint(1, len(channels)))
    if trouble == "user fades":
        user["fading"] = {"doppler": _log_uniform(rng, 0.002, 0.05), "margin_db": [3, 18]}
    elif trouble == "fast fades, low margins":
        fade = {"doppler": _log_uniform(rng, 0.02, 0.1), "margin_db": [0, 10]}
        user[rng.choice(["fading", "fading", "link_fading"])] = fade
    elif trouble == "link fades":
        user["link_fading"] = {"doppler": _log_uniform(rng, 0.0005, 0.03), "margin_db": [3, 18]}
    elif trouble in ("user bursts", "link bursts"):
        user["bursts" if trouble == "user bursts" else "link_bursts"] = bursts()
    elif trouble == "channel bursts":
        for channel in some_channels:
            channel["bursts"] = bursts()
    elif trouble == PERIODIC:
        period = rng.randint(8, 100)
        jam = [{"epoch": 1, "success_rate": 0}, {"epoch": round(period * rng.uniform(0.2, 0.55))}]
        for channel in rng.choice([channels, some_channels]):
            channel |= {"changes": jam, "repeat_every": period}
    elif trouble == "channels break and mend":
        for channel in some_channels[: math.ceil(len(channels) / 2)]:
            breaks = rng.choice([1, rng.randint(500, 3_000)])
            mends = breaks + rng.randint(200, 2_000 if len(channels) > 1 else 400)
            channel.setdefault("changes", [{"epoch": breaks, "success_rate": 0}, {"epoch": mends}])


def _table(rng, turn):
    """A deadline is at most two rounds, so that round robin misses it often enough to measure."""
    return rng.choices(
        [
            ("long tables", {"kind": "linear", "ages": rng.choice([200, 1_000])}),
            ("short tables", {"kind": "linear", "ages": math.ceil(turn * rng.uniform(1, 4)) + 1}),
            ("square costs", {"kind": "power", "exponent": 2, "ages": math.ceil(8 * turn)}),
            ("step costs", {"kind": "step", "deadline": math.ceil(turn * rng.uniform(1, 2))}),
        ],
        weights=[10, 5, 2, 3],
    )[0]


def _log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))
