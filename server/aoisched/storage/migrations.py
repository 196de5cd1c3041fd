"""Reads what earlier format versions stored, by rewriting its values as the next version's."""

from typing import Any

import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.epochs.freshness import Freshness
from aoisched.core.limits import BUDGET_BURST
from aoisched.core.network.evidence import NOBODY


def entry_from_1(report: Any, question: Any, decision: Any) -> tuple[Any, ...]:
    """An "epoch" entry had at most one report and one decision."""
    return "call", [report] if report else [], question, [decision] if decision else []


def state(snapshot: dict[str, Any], fresh: AccessPoint) -> dict[str, Any]:
    """What an earlier version did not know begins as it does in the `fresh` access point."""
    parts: dict[str, Any] = snapshot.get("parts") or _state_from_1(snapshot["state"])
    if "knowledge" in parts:
        parts = _state_from_2(parts, fresh)
    return _state_from_3(parts, fresh) if "tally" in parts["beliefs"] else parts


def _state_from_1(old: dict[str, Any]) -> dict[str, Any]:
    latest = [old["decision"]] if old["decision"] else []
    unreported = [answer for answer in latest if answer[0] >= old["epoch"]]
    return {
        "update_ids": old["update_ids"],
        "books": {key: old[key] for key in ("epoch", "ages", "ledger")},
        "timeline": {"latest": latest, "unreported": unreported},
        "roster": {
            "users": {id: (left, 0, 0.0) for id, left in old["roster"]["gone_users"].items()},
            "channels": {
                id: (left, 0, cost) for id, (left, cost) in old["roster"]["gone_channels"].items()
            },
        },
        "knowledge": {
            "tally": {"excused": 0, "empties": 0} | old["tally"],
            "estimator": old["estimator"],
            "policy": old["policy"],
            "attendance": {"last_turn": old["tally"]["reports"], "runs": ()},
        },
    }


def _state_from_2(old: dict[str, Any], fresh: AccessPoint) -> dict[str, Any]:
    known = old["knowledge"]
    tally, estimator = known["tally"], known["estimator"]
    trials = np.subtract(tally["attempts"], tally["excused"])
    # The clear counts fade, so they must not start with the weight of a whole life.
    weight = np.minimum(1_000 / np.maximum(trials, 1), 1)
    clear = {"clear_trials": weight * trials, "clear_successes": weight * tally["successes"]}
    beliefs = {
        "tally": {"reports": tally["reports"], "channels": tally | clear | {"trials": trials}},
        "outages": _outages(known["attendance"], tally["reports"], fresh.beliefs.outages.state()),
    }
    if estimator:
        counts = [estimator["attempts"], estimator["attempts"], estimator["successes"]]
        beliefs["estimator"] = {"epoch": estimator["epoch"], "counts": np.array(counts)}
    if sampling := known.get("sampling"):
        unknown = dict.fromkeys(("pending", "silence", "ages", "delays", "blame"), 0)
        sensors = sampling | unknown | {"looked": sampling["answered"], "channel": NOBODY}
        beliefs["sampling"] = {"origin": sampling["origin"], "sensors": sensors}
    return old | {"beliefs": beliefs, "policy": known["policy"]}


def _outages(attendance: dict[str, Any], now: int, fresh: dict[str, Any]) -> dict[str, Any]:
    """A user that did not answer is in an outage of the longest kind."""
    users, out = fresh["users"], fresh["user_outages"][0]
    users["last_turn"][:] = attendance["last_turn"]
    for n, misses, _, _, _, _, is_absent, *_ in attendance["runs"]:
        users["misses"][n], users["is_absent"][n] = misses, is_absent
        if is_absent:
            out[:-1, n], out[-1, n] = 0, 1
            users["stuck"][n] = out[:, n]
    return fresh | {
        "whole": fresh["totals"] | {"ticks": now},
        "channel_outages": fresh["block_outages"],
    }


def _state_from_3(old: dict[str, Any], fresh: AccessPoint) -> dict[str, Any]:
    """The totals of the ages begin with the first epoch that is not closed."""
    beliefs, policy, books = old["beliefs"], old["policy"], old["books"]
    freshness = Freshness(fresh.config)
    freshness.start(books["epoch"], books["ages"])
    outages, estimator = beliefs["outages"], {"channels": beliefs["tally"]["channels"]}
    if links := beliefs.get("estimator"):
        estimator |= {"links": links["counts"], "epoch": links["epoch"]}
    outages = outages | {"totals": outages["whole"], "block_outages": outages["channel_outages"]}
    if not outages["link_outages"].size:
        del outages["link_outages"]
    if "worth" in policy:
        policy = policy | {
            "values": policy["worth"],
            "totals": (policy["decisions"], policy.get("common_price", 0.0)),
        }
    new = {"beliefs": beliefs | {"estimator": estimator, "outages": outages}, "policy": policy}
    new["books"] = books | {"freshness": freshness.state()}
    if old.get("budgets"):
        new["budgets"] = _budgets_before_plans(old, fresh)
    return _laid_over(fresh.state(), old | new)


def _budgets_before_plans(old: dict[str, Any], fresh: AccessPoint) -> dict[str, Any]:
    """Version 3 paid for a grant when it was planned. The grants on the air are taken out again.

    What a bucket held before them is not known exactly, so it gets the least that it can have held.
    """
    config, budgets, closed = fresh.config, old["budgets"], max(old["books"]["epoch"] - 1, 0)
    buckets, ahead = budgets["buckets"], max(budgets["epoch"] - closed, 0)
    debt = buckets["debt"] + config.max_grant_shares * ahead
    for epoch, grants in old["timeline"]["unreported"]:
        for user_id, _, _ in grants:
            if epoch > closed and user_id in config.user_index:
                debt[config.user_index[user_id]] -= 1
    debt = np.clip(debt, 0, np.maximum(buckets["debt"], BUDGET_BURST))
    return {"epoch": budgets["epoch"] - ahead, "buckets": buckets | {"debt": debt}}


def _laid_over(defaults: dict[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    return defaults | {
        key: _laid_over(defaults[key], value) if isinstance(defaults.get(key), dict) else value
        for key, value in known.items()
    }
