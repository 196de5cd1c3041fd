"""Exact costs, lower bounds and comparisons, run on the service's own core.

scenario = load_scenario("small")
evaluate(scenario).costs["opt"]
compare(scenario, ["idx-v-r", "m-S"], repeats=10).results[1].cost.mean
"""

from aoisched.lab.budgets import BudgetComparison, BudgetResult, compare_budgets
from aoisched.lab.comparison import Comparison, PolicyResult, compare
from aoisched.lab.evaluation import Evaluation, evaluate
from aoisched.lab.paper import reproduce
from aoisched.lab.trials import Estimate
from aoisched.sim import load_scenario

__all__ = [
    "BudgetComparison",
    "BudgetResult",
    "Comparison",
    "Estimate",
    "Evaluation",
    "PolicyResult",
    "compare",
    "compare_budgets",
    "evaluate",
    "load_scenario",
    "reproduce",
]
