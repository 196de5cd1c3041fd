"""Exact costs, lower bounds and comparisons, run on the service's own core.

scenario = load_scenario("small")
evaluate(scenario).costs["opt"]
compare(scenario, ["idx-v-r", "m-S"], repeats=10).results[1].cost.mean
"""

from aoisched.lab.comparison import Comparison, Estimate, PolicyResult, compare
from aoisched.lab.evaluation import Evaluation, evaluate
from aoisched.lab.paper import reproduce
from aoisched.sim import load_scenario

__all__ = [
    "Comparison",
    "Estimate",
    "Evaluation",
    "PolicyResult",
    "compare",
    "evaluate",
    "load_scenario",
    "reproduce",
]
