"""The example of docs/development.md."""

import re

from aoisched.core import catalog
from aoisched.core.messages import Question
from aoisched.core.network.config import Config
from aoisched.core.policies.base import Policy
from tests.support.networks import ask, core_access_point
from tests.support.processes import ROOT


def test_the_documented_policy_serves_whoever_has_most_to_lose_next(monkeypatch):
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/development.md").read_text(), re.S)
    exec(code, names := {"Policy": Policy, "Config": Config})
    monkeypatch.setitem(catalog.POLICIES, "greedy", names["Greedy"])

    def first_grant(policy):
        access_point = core_access_point([[0, 1, 100], [0, 2, 2]], [(0.5, 0.5)], policy)
        return ask(access_point, Question(1)).assignments

    assert first_grant("greedy") == [("u1", "c0", 0.5 * 2 - 0.5)]
    assert first_grant("idx-v-r")[0][0] == "u0"
