"""The outer loop that budgets and age targets share.

Each constraint has a multiplier μ that weighs in a user's scores, and log μ follows by how much the
constraint has been broken, as in outer-loop link adaptation. It is steered when epochs close.
"""

from aoisched.jit import routine

RANGE = 6.0
"""Of log μ. A constraint that cannot be kept must not wind it up for ever."""


@routine
def steered(log_multiplier: float, excess: float, least: float) -> float:
    return min(max(log_multiplier + excess, least), RANGE)
