"""How to read a log: the keys of [trace] that are also options of the commands."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from aoisched.sim.files import Section

ROLES = "time", "sender", "receiver", "channel", "counter", "stream", "success", "signal", "pdr"
NO_COLUMN = "", "none"


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


_Text = Annotated[str, BeforeValidator(_as_text)]
_Texts = Annotated[list[_Text], BeforeValidator(_as_list), Field(min_length=1)]
DateOrder = Literal["dmy", "mdy"]


class Reading(Section):
    """A setting that is left out is guessed. A column is a name, a number from 1, or "none"."""

    time_column: _Text | None = None
    sender_column: _Text | None = None
    receiver_column: _Text | None = None
    channel_column: _Text | None = None
    counter_column: _Text | None = None
    stream_column: _Text | None = None
    signal_column: _Text | None = None
    success_column: _Text | None = None
    pdr_column: _Text | None = None
    success_value: _Texts | None = None
    counter_bits: int | None = Field(default=None, ge=6, le=48)
    counter_per: Literal["sender", "link"] | None = None
    send_period: float | None = Field(default=None, gt=0)
    silent_sender: Literal["ignored", "lost"] = "ignored"
    silent_log: Literal["ignored", "lost"] = "lost"
    date_order: DateOrder | None = None
    unmeasured: Literal["lost", "borrowed"] = "lost"

    def chosen_columns(self) -> dict[str, str]:
        """The columns that the user has named, by role."""
        named = {role: getattr(self, f"{role}_column") for role in ROLES}
        return {role: name for role, name in named.items() if name is not None}
