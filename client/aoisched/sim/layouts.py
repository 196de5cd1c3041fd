"""A scenario's [layout]: the resource units of 802.11ax as channels, and who gets through on them.

The model has one spatial stream and the guard interval of 1.6 µs. A user sends with the same power
on every unit, so a narrower unit has a higher SNR, but needs a higher MCS for the same packet.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aoisched.client import resource_units
from aoisched.sim.costs import Floats
from aoisched.sim.durations import written
from aoisched.sim.files import InputError, shown
from aoisched.sim.schema import MAX_CHANNELS, ChannelSection, LayoutSection, UserSection, bounds

_SYMBOL_SECONDS = 14.4e-6
_HOPELESS_RATE = 0.01
_SERVICE_AND_TAIL_BITS = 22
_DATA_TONES = {26: 24, 52: 48, 106: 102, 242: 234, 484: 468, 996: 980, 1992: 1960}
# By MCS: the data bits on one tone in one symbol, and the SNR at which a tenth of packets is lost.
# The latter is the standard's minimum sensitivity at 20 MHz (−82 to −52 dBm), over a noise floor
# of −86 dBm.
_BITS = 1 / 2, 1, 3 / 2, 2, 3, 4, 9 / 2, 5, 6, 20 / 3, 15 / 2, 25 / 3
_NEEDED_SNR_DB = 4, 7, 9, 12, 16, 20, 21, 22, 27, 29, 32, 34


class Unit(NamedTuple):
    """One channel of a layout."""

    tones: int
    mcs_choices: range
    """The MCS that the unit may use. A packet takes the lowest at which it fits."""
    symbols: int
    """The number of OFDM symbols in an epoch that carry data."""

    def success_rates(self, packet_bytes: Floats, snrs_db: Floats) -> Floats:
        """Returns each user's success rate. Its odds rise by a factor of e with each dB."""
        rates = np.zeros(len(packet_bytes))
        for mcs in reversed(self.mcs_choices):
            capacity_bits = self.symbols * _DATA_TONES[self.tones] * _BITS[mcs]
            margins_db = snrs_db + 10 * math.log10(242 / self.tones) - _NEEDED_SNR_DB[mcs]
            fits = 8 * packet_bytes + _SERVICE_AND_TAIL_BITS <= capacity_bits
            rates = np.where(fits, 1 / (1 + np.exp(-margins_db) / 9), rates)
        return rates


def layout_channels(
    source: str, layout: LayoutSection, epoch_seconds: float
) -> tuple[list[ChannelSection], dict[str, Unit]]:
    """Returns the layout's channels, and the resource unit of each by its id."""
    every = resource_units(layout.bandwidth_mhz)
    sizes = sorted({unit.tones for unit in every})
    if unknown := [tones for tones in layout.tones or () if tones not in sizes]:
        raise InputError(
            f"{source}: layout, tones: {layout.bandwidth_mhz} MHz has no unit of "
            f"{shown(unknown[0])} tones, but of {', '.join(map(str, sizes))}"
        )
    symbols = int((epoch_seconds - layout.overhead) / _SYMBOL_SECONDS + 1e-9)
    sections, units = [], {}
    for unit in (each for each in every if each.tones in (layout.tones or sizes)):
        allowed = range(12 if unit.tones >= 242 else 10)  # Below that, 1024-QAM is optional.
        fixed = {f"{unit.id}-mcs{k}": range(k, k + 1) for k in layout.mcs or () if k in allowed}
        for id, choices in (fixed if layout.mcs else {unit.id: allowed}).items():
            units[id] = Unit(unit.tones, choices, symbols)
            blocks, cost = [range(unit.blocks[0], unit.blocks[-1] + 1)], layout.transmission_cost
            sections.append(
                ChannelSection.model_construct(
                    id=id, blocks=blocks, transmission_cost=cost, success_rate=1.0
                )
            )
    if not units:
        raise InputError(f"{source}: layout, mcs: 10 and 11 need units of 242 tones or more")
    if len(units) > MAX_CHANNELS:
        raise InputError(
            f"{source}: layout: {len(units):,} channels are past the limit of {MAX_CHANNELS}; "
            "list fewer tones or mcs"
        )
    return sections, units


def link_warnings(units: Iterable[Unit], users: dict[str, UserSection]) -> list[str]:
    """Names the entries of users that can hardly get a packet through on any unit."""
    warnings, kinds = [], set(units)
    for user in {user.id: user for user in users.values()}.values():
        if not (kinds and user.packet_bytes and user.snr_db is not None):
            continue
        size, snrs = np.full(2, user.packet_bytes), np.array([bounds(user.snr_db)[1], np.inf])
        best, without_noise = np.max([unit.success_rates(size, snrs) for unit in kinds], axis=0)
        if not without_noise:
            warnings.append(
                f"User {shown(user.id)}: {user.packet_bytes:,} bytes fit no unit within an epoch, "
                "so every packet is lost. It needs a longer epoch, more tones or a higher MCS."
            )
        elif best < _HOPELESS_RATE:
            warnings.append(
                f"User {shown(user.id)}: at an snr_db of {snrs[0]:g}, its best unit delivers "
                f"{best:.0%}. That key is the ratio of signal to noise, and not a power in dBm."
            )
    return warnings


def check_link_budgets(
    source: str, layout: LayoutSection | None, epoch_seconds: float, users: dict[str, UserSection]
) -> None:
    """Checks that a layout has the keys that its rates need, and that those keys have a layout."""
    if layout and not epoch_seconds:
        raise InputError(f'{source}: a [layout] needs the length of an epoch, as in epoch = "1ms"')
    if layout and epoch_seconds < layout.overhead + _SYMBOL_SECONDS:
        raise InputError(
            f"{source}: layout: an epoch of {written(epoch_seconds)} leaves no time for data "
            f"after the overhead of {written(layout.overhead)}"
        )
    for id, user in users.items():
        for key in ("packet_bytes", "snr_db"):
            if layout and getattr(user, key) is None:
                raise InputError(f"{source}: user {shown(id)}: a [layout] needs the key {key!r}")
            if not layout and getattr(user, key) is not None:
                raise InputError(f"{source}: user {shown(id)}: {key} needs a [layout]")
