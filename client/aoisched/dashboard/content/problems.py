"""Why the page cannot show what it should, in words."""

from typing import NamedTuple

from aoisched.client import AccessDeniedError, NotFoundError, UnavailableError
from aoisched.sim.files import plain


class Problem(NamedTuple):
    headline: str
    detail: str
    keeps_figures: bool = False
    """Whether the last figures are still worth showing."""


def problem_of(error: Exception) -> Problem:
    cause = plain(str(error)).rstrip(".")
    if isinstance(error, UnavailableError):
        detail = f"This page recovers by itself once it is back. The cause: {cause}."
        return Problem("The scheduler is away", detail, keeps_figures=True)
    if isinstance(error, AccessDeniedError):
        detail = f"It says: {cause}. The dashboard's token comes from --token-file."
        return Problem("The scheduler refuses the dashboard's token", detail)
    if isinstance(error, NotFoundError):
        return Problem("There is no such access point", "It will be shown here once it registers.")
    return Problem("The scheduler's answer cannot be shown", f"The cause: {cause}.")
