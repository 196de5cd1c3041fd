"""How to read a log: the keys of [trace] that are also options of the commands."""

from aoisched.sim.files import Section


class Reading(Section):
    pass
