"""Scenarios, radios, traces, and a simulated access point that talks real gRPC.

scenario = load_scenario("paper")
"""

from aoisched.sim.files import InputError
from aoisched.sim.scenario import Scenario, load_scenario

__all__ = ["InputError", "Scenario", "load_scenario"]
