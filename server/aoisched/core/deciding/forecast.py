"""One user's age in an epoch whose predecessors have not been reported, and what a poll is worth.

The age is then a distribution. Each grant on the air moves its chance of the mass to the age of the
sample that it would bring, and the rest grows older. With w(s) for the value of a fresh delivery at
age s, and a for the age of the user's newest sample, a delivery is worth

    E[w(s)]                      where samples are fresh
    (E[√w(s)] − E[√w(a)])²       where they need not be

Both are w(s) when all is known and fresh. For linear costs the second is w(E[s − a]). It goes by
the age that a poll takes off, so a sample that may not be there yet is left for a later epoch.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from aoisched.core.arrays import Floats
from aoisched.core.beliefs.sampling import Triple
from aoisched.jit import routine

REMEMBERED_GRANTS = 8
"""With fewer, a long plan forgets which links it has tried, and keeps to a user's best two."""

# Each grant stands for one *case*: that it is the user's last grant to deliver.
GRANT = np.dtype(
    [
        ("chance", "f8"),  # Of its case.
        ("born", "f8"),  # The `wait` at which the sample that it would bring had the age 0.
        ("channel", "i8"),
        ("rate", "f8"),
        ("memory", "f8"),  # The chance that an outage that it met on its link would still last,
        ("memory_kept", "f8"),  # and how much of that outlasts a tick.
        ("path_up", "f8"),  # What `weigh_path` last found for its case.
    ]
)
FORECAST = np.dtype(
    [
        ("served", "f8"),  # The chance that any of its grants on the air delivers.
        ("gain", "f8"),  # By how much they lower its mean age.
        ("count", "i8"),  # Of its grants on the air.
        ("last_wait", "i8"),  # Of the latest. A wait counts epochs from the first open one.
    ]
)
Forecasts = Annotated[NDArray[Any], FORECAST, 1]
Grants = Annotated[NDArray[Any], GRANT, 1]
"""One user's latest grants on the air, the oldest first."""


@routine
def entry(table: Floats, age: float) -> float:
    """Every table is read here, so that no age can lead outside one."""
    return float(table[int(min(age, len(table))) - 1 if age >= 1 else 0])


@routine
def uses_channel(grants: Grants, channel: int) -> bool:
    found = False
    for grant in grants:
        found |= grant.channel == channel
    return found


@routine
def weigh_path(grants: Grants, channel: int, usually_up: float) -> float:
    """Finds in each case the chance that this channel and the user's link on it are up.

    In a grant's case all later grants have failed, and each failure on this channel makes an outage
    likelier by Bayes' rule. It returns the chance for the case that no grant delivers.
    """
    out = 1 - usually_up
    for k in range(len(grants) - 1, -1, -1):
        grant = grants[k]
        grant.path_up = 1 - out
        if grant.channel == channel:
            out += grant.memory * (out / (1 - grant.rate * (1 - out)) - out) if out else 0.0
    return 1 - out


@routine
def add_grant(own: Any, grants: Grants, rate: float, if_unserved: float) -> Any:
    """It delivers by the chance `if_unserved` if no grant before it has, and in the other cases by
    `rate` times their `path_up`. The caller fills in the rest of the record that it returns."""
    delivered = (1 - own.served) * if_unserved
    own.served += delivered
    for earlier in grants[: own.count]:
        delivered += earlier.chance * rate * earlier.path_up
        earlier.chance *= 1 - rate * earlier.path_up
    place = min(own.count, REMEMBERED_GRANTS - 1)
    if own.count >= REMEMBERED_GRANTS:  # The earliest makes room, and counts as the one after it.
        grants[1].chance += grants[0].chance
        for k in range(place):
            grants[k] = grants[k + 1]
    own.count += 1
    grants[place].chance, grants[place].rate = delivered, rate
    return grants[place]


@routine
def served_value(grants: Grants, table: Floats, wait: int) -> float:
    """The part of E[w(s)] that lies in the cases in which one of these grants delivers."""
    value = 0.0
    for grant in grants:
        value += grant.chance * entry(table, wait - grant.born)
    return value


@routine
def sample_value(
    own: Any, grants: Grants, table: Floats, age: float, wait: int, newest: tuple[Triple, Triple]
) -> float:
    """(E[√w(s)] − E[√w(a)])². `age` holds if no grant delivers."""
    whole = math.sqrt(entry(table, age))
    root = max(1 - own.served, 0.0) * whole
    for grant in grants:
        root += grant.chance * math.sqrt(entry(table, wait - grant.born))
    for sample_age, chance in zip(newest[0], newest[1]):  # noqa: B905
        if sample_age >= 1:
            root -= chance * math.sqrt(entry(table, min(sample_age, age)))
    return root * root if root > 1e-9 * whole else 0.0


@routine
def poll_gain(up: float, poll: Any, value: float, cost: float) -> float:
    """(u − r)·w + min(r·w, d·h), what a poll gains over waiting if the user may be out.

    w takes a loss to be retried at once, which an outage does not allow. To poll a user that may
    have come back gains only the time d since it did, at the cost h of its age.
    """
    return float(max(up - poll.back, 0.0) * value + min(poll.back * value, poll.time_back * cost))
