"""Reads what format version 1 stored, by rewriting its values as today's."""

from typing import Any

from aoisched.core.access_point import AccessPoint


def entry(report: Any, question: Any, decision: Any) -> tuple[Any, ...]:
    """An "epoch" entry had at most one report and one decision."""
    return "call", [report] if report else [], question, [decision] if decision else []


def state(old: dict[str, Any], fresh: AccessPoint) -> dict[str, Any]:
    """What version 1 did not know begins as it does in the `fresh` access point."""
    latest = [old["decision"]] if old["decision"] else []
    unreported = [answer for answer in latest if answer[0] >= old["epoch"]]
    turns = [old["tally"]["reports"]] * len(old["ages"])
    known = {
        "update_ids": old["update_ids"],
        "books": {key: old[key] for key in ("epoch", "ages", "ledger")},
        "timeline": {"latest": latest, "unreported": unreported},
        "roster": {
            "users": {id: (left, 0, 0.0) for id, left in old["roster"]["gone_users"].items()},
            "channels": {
                id: (left, 0, cost) for id, (left, cost) in old["roster"]["gone_channels"].items()
            },
        },
        "knowledge": {key: old[key] for key in ("tally", "estimator", "policy")}
        | {"attendance": {"last_turn": turns}},
    }
    return _laid_over(fresh.state(), known)


def _laid_over(defaults: dict[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    return defaults | {
        key: _laid_over(defaults[key], value) if isinstance(defaults.get(key), dict) else value
        for key, value in known.items()
    }
