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


def row(what, values):
    print(
        f"  {what:<36}"
        + "".join(f"{v:>14}" if isinstance(v, str) else f"{v:>14.3f}" for v in values),
        flush=True,
    )


def costs(setting, policies, **options):
    found = compare(setting, policies, processes=core_count(), **options)
    return np.array([result.cost.mean for result in found.results])


def dead_users(epochs=3_000):
    def healthy_age(policy, healthy, out, channels, outage):
        users = [{"id": "u", "count": healthy, "holding_costs": {"kind": "linear"}}]
        users = [users[0] | {"id": "x", "count": out, "outages": [outage]}] * bool(out) + users
        bands = [{"id": "c", "count": channels, "success_rate": [0.7, 0.9], "transmission_cost": 1}]
        world = World(scenario(users=users, channels=bands), 0)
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
            timed = (load_scenario(name, epochs=3_000, lead=lead) for lead in leads)
            ratios = [np.divide(*costs(each, POLICIES[::-2], repeats=2)) for each in timed]
            row(f"{name}, against round robin", ratios)
            axes.plot(leads, ratios, marker=".", label=name)
        axes.axhline(1, color="black", linestyle=":", label="round robin")
        axes.set_xscale("symlog", linthresh=2)
        axes.set_xticks(leads, [str(lead) for lead in leads])
        axes.set(xlabel="lead, in epochs", ylabel="cost against round robin", xlim=(-0.2, 120))
        drawn.legend(loc="outside right center")
    print("  wrote build/lead.png")


def sensors():
    periodic, poisson = ({"kind": kind, "period": [8, 24]} for kind in ("periodic", "poisson"))
    row("", ["idx-v-r", "priced+link"] * 2)
    row("against", ["blind"] * 2 + ["round robin"] * 2)
    for what, kinds, frame in (
        ("periodic, 8–24", [periodic] * 3, 1),
        ("  with a jitter of 1", [periodic | {"jitter": 1}] * 3, 1),
        ("  in frames of 10", [periodic] * 3, 10),
        ("periodic, 2–8", [periodic | {"period": [2, 8]}] * 3, 1),
        ("Poisson, 8–24", [poisson] * 3, 1),
        ("periodic, Poisson and on demand", [periodic, poisson, None], 1),
    ):
        users = [
            {"id": weight, "count": count, "sampling": kind}
            | {"holding_costs": {"kind": "linear", "ages": 80, "scale": weight}}
            for weight, count, kind in zip((4, 2, 1), (8, 12, 20), kinds, strict=True)
        ]
        channels = [{"id": "c", "count": 4, "success_rate": [0.7, 0.9]}]
        setting = scenario(epochs=4_000, users=users, channels=channels, timing={"frame": frame})
        turns, *rest = costs(setting, [*POLICIES, *(f"{p}+blind" for p in POLICIES[1:])], repeats=2)
        row(what, [*np.divide(rest[:2], rest[2:]), *np.divide(rest[:2], turns)])
