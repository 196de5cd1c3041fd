"""How good the decisions are where the paper's assumptions fail. Nothing here is timed."""

import os

import numpy as np

from aoisched.lab import compare, load_scenario, plots
from aoisched.lab.run import checked_policy, play
from aoisched.lab.workers import core_count
from aoisched.sim.world import World
from tests.support.networks import scenario
from tests.support.processes import ROOT

POLICIES = "round-robin", "idx-v-r", "priced+link"
SEED = 10
"""The model's constants were chosen on seeds 0 and 1."""


def row(what, values):
    print(
        f"  {what:<36}"
        + "".join(f"{v:>14}" if isinstance(v, str) else f"{v:>14.3f}" for v in values),
        flush=True,
    )


def costs(setting, policies, **options):
    found = compare(setting, policies, processes=core_count(), **options)
    return np.array([result.cost.mean for result in found.results])


def radios():
    linear = {"kind": "linear", "ages": 200}
    unequal = {"link_quality": [0.55, 1]}

    def fade(doppler):
        return {"doppler": doppler, "margin_db": {"first": 18, "last": 3}}

    def cell(users=None, channels=None):
        return {
            "users": [{"id": "u", "count": 24, "holding_costs": linear} | (users or {})],
            "channels": [{"id": "c", "count": 4, "success_rate": 1} | (channels or {})],
        }

    shadows = {"bursts": {"mean_length": 50, "mean_gap": 200}, "holding_costs": {"kind": "linear"}}
    halves = [
        {"id": name, "count": 10, "holding_costs": linear | {"ages": 30}, "link_quality": quality}
        for name, quality in (("good", [0.8, 1]), ("poor", [0, 0.05]))
    ]
    networks = {
        "independent losses": cell(unequal),
        **{f"one fade a user, {d}": cell({"fading": fade(d)}) for d in (0.003, 0.01, 0.05)},
        **{f"one fade a link, {d}": cell({"link_fading": fade(d)}) for d in (0.0005, 0.003, 0.01)},
        "shadowed users": cell(unequal | shadows),
        "blocked channels": cell(unequal, {"bursts": {"mean_length": 20, "mean_gap": 40}}),
        "equal users and links": cell(channels={"success_rate": 0.9}),
        "a channel for each user": cell(unequal | {"count": 4}),
        "half the links at 0–5%": {"users": halves, "channels": [{"id": "c", "success_rate": 1}]},
    }
    row("against round robin", POLICIES[1:] * 3)
    row("", ["each slot"] * 2 + ["frames of 10"] * 2 + ["frames of 101"] * 2)
    for what, network in networks.items():
        timings = [{"frame": frame} for frame in (1, 10, 101)]
        timed = (scenario(seed=SEED, epochs=4_000, timing=each, **network) for each in timings)
        found = [costs(each, POLICIES, repeats=3) for each in timed]
        row(what, [cost / turns for turns, *rest in found for cost in rest])


def dead_users(epochs=3_000):
    def healthy_age(policy, healthy, out, channels, outage):
        users = [{"id": "u", "count": healthy, "holding_costs": {"kind": "linear"}}]
        users = [users[0] | {"id": "x", "count": out, "outages": [outage]}] * bool(out) + users
        bands = [{"id": "c", "count": channels, "success_rate": [0.7, 0.9], "transmission_cost": 1}]
        world = World(scenario(users=users, channels=bands), SEED)
        ages = [world.ages[out:].mean() for _ in play(world, checked_policy(policy), epochs)]
        return np.mean(ages[500:])

    row("the healthy users' age, against none", POLICIES)
    for users, channels in ((3, 1), (12, 1), (9, 4), (100, 16)):
        healthy, out = users - users // 3, users // 3
        without = [healthy_age(policy, healthy, 0, channels, None) for policy in POLICIES]
        for outage in ({"kind": "dead"}, {"kind": "silent", "starts_at": 500}):
            ages = [healthy_age(policy, healthy, out, channels, outage) for policy in POLICIES]
            row(f"{out} of {users} on {channels} {outage['kind']}", np.divide(ages, without))


def cost_against_lead(leads=(0, 1, 2, 5, 10, 20, 50, 100)):
    names = ["paper", "crowded", "sensors"] + ["grenoble"] * ("AOISCHED_TRACES" in os.environ)
    path = ROOT / "build/lead.png"
    path.parent.mkdir(exist_ok=True)
    row("lead", [str(lead) for lead in leads])
    with plots.figure(path, "What planning ahead costs: priced with link, frames of one") as drawn:
        axes = drawn.subplots()
        for name in names:
            timed = (load_scenario(name, seed=SEED, epochs=3_000, lead=lead) for lead in leads)
            ratios = [np.divide(*costs(each, POLICIES[::-2], repeats=2)) for each in timed]
            row(f"{name}, against round robin", ratios)
            axes.plot(leads, ratios, marker=".", label=name)
        axes.axhline(1, color="black", linestyle=":", label="round robin")
        axes.set_xscale("symlog", linthresh=2)
        axes.set_xticks(leads, [str(lead) for lead in leads])
        axes.set(xlabel="lead, in epochs", ylabel="cost against round robin", xlim=(-0.2, 120))
        drawn.legend(loc="outside right center")
    print("  wrote build/lead.png")


REPEATS = 1
PERIODIC, POISSON = ({"kind": kind, "period": [8, 24]} for kind in ("periodic", "poisson"))


def sensors():
    _against_blind()
    _without_null_frames()
    _delays()
    _budgets()


def _plant(kinds, frame=1, **keys):
    users = [
        {"id": weight, "count": count, "sampling": kind, **keys}
        | {"holding_costs": {"kind": "linear", "ages": 80, "scale": weight}}
        for weight, count, kind in zip((4, 2, 1), (8, 12, 20), kinds, strict=True)
    ]
    channels = [{"id": "c", "count": 4, "success_rate": [0.7, 0.9]}]
    timing = {"frame": frame}
    return scenario(seed=SEED, epochs=4_000, users=users, channels=channels, timing=timing)


def _heading(left, right):
    row("", POLICIES[1:] * 2)
    row("against", [left] * 2 + [right] * 2)


def _against_blind():
    _heading("blind", "round robin")
    for what, kinds, frame in (
        ("periodic, 8–24", [PERIODIC] * 3, 1),
        ("  with a jitter of 1", [PERIODIC | {"jitter": 1}] * 3, 1),
        ("  in frames of 10", [PERIODIC] * 3, 10),
        ("periodic, 2–8", [PERIODIC | {"period": [2, 8]}] * 3, 1),
        ("Poisson, 8–24", [POISSON] * 3, 1),
        ("periodic, Poisson and on demand", [PERIODIC, POISSON, None], 1),
    ):
        policies = [*POLICIES, *(f"{p}+blind" for p in POLICIES[1:])]
        turns, *rest = costs(_plant(kinds, frame), policies, repeats=REPEATS)
        row(what, [*np.divide(rest[:2], rest[2:]), *np.divide(rest[:2], turns)])


def _without_null_frames():
    _heading("null frames", "round robin")
    for frame in (1, 101):
        for kind in (PERIODIC, POISSON):
            answering = costs(_plant([kind] * 3, frame), POLICIES[1:], repeats=REPEATS)
            turns, *quiet = costs(
                _plant([kind] * 3, frame, null_frames=False), POLICIES, repeats=REPEATS
            )
            what = f"unheard, {kind['kind']}, frames of {frame}"
            row(what, [*np.divide(quiet, answering), *np.divide(quiet, turns)])


def _delays():
    _heading("none + delay", "round robin")
    prompt = _plant([PERIODIC] * 3)
    weights = sum(user.holding_costs[0] for user in World(prompt, SEED).access_point("").users)
    without = costs(prompt, POLICIES[1:], repeats=REPEATS)
    for delay in (2, 8):
        turns, *late = costs(_plant([PERIODIC | {"delay": delay}] * 3), POLICIES, repeats=REPEATS)
        row(f"a delay of {delay}", [*(late / (without + delay * weights)), *(late / turns)])


def _budgets(networks=5):
    """The worst link of a network weighs heavily, so there are several."""
    user = {"holding_costs": {"kind": "linear", "ages": 80}}
    row("", POLICIES * 2)
    row("", ["mean"] * 3 + ["worst"] * 3)
    for what, links, rates in (("links of 48–100%", [0.6, 1], [0.8, 1]), ("links of 85%", 1, 0.85)):
        row(what, [])
        channels = [{"id": "c", "count": 3, "success_rate": rates}]
        for label, measure in (
            ("  budgets on 16 of 24 / the bound", _budgets_against_the_bound),
            ("  1.5 grants a sample / no budget", _budgets_against_none),
        ):
            seeds = range(SEED, SEED + networks)
            found = [measure(user | {"link_quality": links}, channels, seed) for seed in seeds]
            row(label, [*np.mean(found, axis=0), *np.max(found, axis=0)])


def _budgets_against_the_bound(user, channels, seed):
    users = [
        user | {"id": "b", "count": 16, "max_grant_share": 0.05},
        user | {"id": "m", "count": 8},
    ]
    setting = scenario(seed=seed, epochs=6_000, users=users, channels=channels)
    found = compare(
        setting, POLICIES, repeats=REPEATS, window=(1_001, 6_000), processes=core_count()
    )
    return [1 + each.gap.mean for each in found.results]


def _budgets_against_none(user, channels, seed):
    def cost(**keys):
        sensors = user | {"id": "s", "count": 24, "sampling": PERIODIC | {"period": 16}} | keys
        setting = scenario(seed=seed, epochs=4_000, users=[sensors], channels=channels)
        return costs(setting, POLICIES, repeats=REPEATS)

    return cost(max_grant_share=1.5 / 16) / cost()
