"""What a simulated access point measures of its users' signals."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from aoisched.client import Measurement
from aoisched.sim.costs import Floats
from aoisched.sim.schema import Calibration, SoundingSection, UserSection


class Sounding:
    def __init__(
        self,
        section: SoundingSection | None,
        users: Mapping[str, UserSection],
        rng: np.random.Generator,
        *,
        is_logged: bool,
    ) -> None:
        """`is_logged` means that the levels come from a log: one for each link, noise included."""
        self._is_on, section = bool(section), section or SoundingSection(period=1)
        self._period, self._rng, self._ids = section.period, rng, list(users)
        self._phases = np.arange(len(users)) * section.staggered % section.period
        self._by_link = [is_logged or bool(user.link_fading) for user in users.values()]
        errors = [user.calibration or Calibration() for user in users.values()]
        self._scales = np.array([each.scale for each in errors])
        self._offsets = np.array([each.offset_db for each in errors])
        noise = 0 if is_logged and "noise_db" not in section.model_fields_set else section.noise_db
        self._noises = np.array([noise if e.noise_db is None else e.noise_db for e in errors])

    def due(self, epoch: int) -> NDArray[np.bool_]:
        """Returns for each user whether it is sounded in this epoch."""
        return np.asarray((self._phases == (epoch - 1) % self._period) & self._is_on)

    def measure(self, users: NDArray[np.intp], levels_db: Floats) -> list[Measurement]:
        """Measures the true levels, (M, N). A user whose links fade together gets one value."""
        levels = levels_db[:, users]
        noise = self._noises[users] * self._rng.standard_normal(levels.shape)
        rows = (self._scales[users] * levels + self._offsets[users] + noise).T.tolist()
        return [
            Measurement(self._ids[n], row if self._by_link[n] else row[:1])
            for n, row in zip(users.tolist(), rows, strict=True)
        ]
