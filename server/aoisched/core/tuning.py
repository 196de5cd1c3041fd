"""The constants that correct the model where it is wrong, each with the reason that it stays.

The model's own parameters, such as the lengths of outages, stand beside their formulas. Judge any
change here by `make bench ONLY=scoreboard`, and by the tests of `tests/core` and `tests/lab`.
"""

PROBE_SHARE = 0.04
"""The share of the capacity that tries silent users and idle channels again. With less, a user
that comes out of a long fade waits too long. With more, dead users cost the others too much."""

UNLIKELY = 0.1
"""A user that is less likely to be up gets at most one grant a round. Or else one that is costly
enough would keep every grant, and nobody could be heard to show that the channel works."""

PROBABLY_JAMMED = 0.5
"""A plan takes its tries of a channel that is less likely to be up to fail. Or else it would return
to a jam in every epoch."""

TYPICAL_RATE = 0.85
"""The success rate at which w(s) is taken where an age is uncertain. One table then serves every
channel, and a channel that has never lost does not make a deadline look safe until it is due."""

MOST_RATE = 0.97
"""Nothing is sure to arrive, or one loss would prove an outage and a plan would never retry."""

CLEAR_PRIOR = 20.0
"""The attempts that a clear rate's prior counts as. With fewer, short fades are learned as
independent losses, and retried at once."""

LEAST_ALIBI = 0.5
"""A user is blamed as if its channel were at least so likely to be up. Or else a few dead users
that keep every grant would look like a jam for ever."""

LEAST_SHARE = 0.001
"""No kind of outage is ever ruled out, so that the first one is still noticed in a few polls."""

PEER_SPEED = 10.0
MOST_PEER_SPEED = 15.0
"""Parts of one sort learn the level of each kind of outage together: so much faster for each such
outage that they could end in a tick, up to that limit. Alone, a part sees too few."""

LEAST_SIGNAL_GAIN = 0.02
"""Signal strengths are used only if they remove more of the uncertainty than this. Measurements of
pure noise can seem to gain about so much by chance."""

LEAST_REVEALING = 0.3
"""It caps the number of hidden losses that a sensor's one proven loss may stand for."""

LONGEST_LOOK_AWAY = 256
"""A sensor that is thought to have nothing new is polled after so many epochs at most. Only a poll
can show that it has woken up."""
