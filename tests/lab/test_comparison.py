import asyncio
import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest

from aoisched.client import AsyncClient
from aoisched.core.formulas.index import index_table
from aoisched.lab import compare, compare_budgets, evaluate, export, load_scenario, reproduce
from aoisched.lab.paper import threshold_lines
from aoisched.lab.run import play
from aoisched.lab.trials import estimate
from aoisched.sim import InputError
from aoisched.sim.access_point import SimulatedAccessPoint, Timing
from aoisched.sim.policies import parse_policy, policy_notation
from aoisched.sim.world import World
from tests.support.networks import EVERY_POLICY, scenario


class RecordingWorld(World):
    def transmit(self, pairs):
        outcomes = super().transmit(pairs)
        self.history = [*getattr(self, "history", []), outcomes]
        return outcomes


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=policy_notation)
@pytest.mark.parametrize(("frame", "lead"), [(1, 0), (7, 12)])
def test_one_seed_gives_one_trajectory_in_the_lab_and_through_grpc(
    server, connect, policy, frame, lead
):
    factory = replace(load_scenario("factory", frame=frame, lead=lead), policy=policy)
    if lead:
        factory.users["pump"] = load_scenario("sensors").users["pressure-1"]
    forklift = factory.users["forklift"]
    restless = forklift.churn.model_copy(update={"mean_stay": 40, "mean_absence": 20})
    factory.users["forklift"] = forklift.model_copy(update={"churn": restless})
    remote = SimulatedAccessPoint("a", RecordingWorld(factory, 5), Timing(deadline=60))

    async def run():
        async with AsyncClient(server.address, timeout=60) as client:
            await remote.register(client)
            await remote.run(client, 120, asyncio.Event())

    asyncio.run(run())
    assert list(play(World(factory, 5), policy, 120)) == remote.world.history
    charged = connect(server).get_status("a").holding_cost
    assert charged == pytest.approx(remote.world.books.holding_cost, rel=1e-12)


def test_simulated_costs_agree_with_the_exact_ones():
    small = load_scenario("small", epochs=3_000)
    found = compare(small, ["idx-v-r+known", "m-S+known"], repeats=4, same_network=True)
    exact = evaluate(small)
    assert found.results[0].cost.mean == pytest.approx(exact.costs["idx-v-r"], rel=0.01)
    assert found.results[1].cost.mean == pytest.approx(exact.costs["m-S"], rel=0.01)
    assert found.lower_bound.mean == exact.lower_bound


def test_the_result_depends_on_the_seed_and_not_on_the_processes():
    def figures(seed, processes):
        jammer = load_scenario("factory", epochs=60, seed=seed)
        return export.as_json(
            compare(jammer, ["idx-v-r", "priced+link"], repeats=2, processes=processes)
        )

    assert figures(1, 1) == figures(1, 2) != figures(2, 1).replace('"seed": 2', '"seed": 1')


def test_policies_meet_the_same_luck():
    found = compare(load_scenario("paper", epochs=100), ["idx-v-r", "idx-v-r+channel"], repeats=3)
    assert found.results[1].relative_cost == (1, 0)


def test_a_window_counts_only_its_epochs():
    idle = scenario(
        epochs=4,
        users=[{"id": "u", "holding_costs": [1, 2, 4, 8]}],
        channels=[{"id": "c", "success_rate": 0}],
    )
    [result] = compare(idle, ["idx-v-r"], repeats=1, window=(2, 3)).results
    assert (result.cost, result.curves.tolist()) == ((3, None), [[1, 2, 4, 8]])
    assert result.age == (2.5, None)


def taking_turns(*users):
    users = [{"holding_costs": {"kind": "linear"}} | user for user in users]
    return scenario(epochs=400, users=users, channels=[{"id": "c", "success_rate": 1}])


def test_ages_and_grants_stand_beside_costs():
    found = compare(taking_turns({"id": "u", "count": 4}), ["round-robin"], window=(5, 400))
    [row] = csv.DictReader(io.StringIO(export.as_csv(found)))
    assert (row["cost"], row["age"], row["grant_share"]) == ("10.0", "2.5", "0.25")
    assert json.loads(export.as_json(found))["results"][0]["grant_share"]["mean"] == 0.25


@pytest.mark.parametrize(("own", "limited"), [(0.3, ["u"]), (0, ["u", "v"])])
def test_budgets_go_to_those_who_have_one_or_else_to_all(own, limited):
    network = taking_turns({"id": "u", "max_grant_share": own}, {"id": "v"})
    found = compare_budgets(network, [0.25, 0.125], ["round-robin"], repeats=1, window=(161, 400))
    assert found.user_ids == json.loads(export.as_json(found))["user_ids"] == limited
    rows = csv.DictReader(io.StringIO(export.as_csv(found)))
    # A user that is served every n epochs has the mean age (n + 1) / 2.
    assert [[float(row[key]) for key in ("budget", "grant_share", "age")] for row in rows] == [
        [0.125, 0.125, 4.5],
        [0.25, 0.25, 2.5],
        [0, 0.5, 1.5],
    ]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("fading", "independent"), ("factory", "independent"), ("slotframe", "in every epoch")],
)
def test_there_is_no_bound_and_no_exact_cost_with_memory_or_absences(name, cause):
    found = compare(load_scenario(name, epochs=20), ["round-robin"], repeats=1)
    assert (found.has_bound, found.results[0].gap) == (False, None)
    assert cause in found.notes[-1]
    with pytest.raises(InputError, match=f"exact costs need .*{cause}"):
        evaluate(load_scenario(name))


def test_the_interval_is_students():
    assert estimate(np.array([1.0, 2, 3, 4, 5])) == pytest.approx((3, 1.9632), abs=1e-4)


def test_a_cost_of_zero_gives_no_ratio():
    empty = scenario(epochs=5, channels=[{"id": "c", "success_rate": 1}])
    [row] = json.loads(export.as_json(compare(empty, ["priced+known"], repeats=2)))["results"]
    assert (row["cost"]["mean"], row["relative_cost"], row["gap"]) == (0, None, None)


@pytest.mark.parametrize(
    ("id", "cell"),
    [
        ('=1+1,"x"\n', r"""'=1+1,"x"\n"""),
        ("\x1b[0m=1+1", r"\x1b[0m=1+1"),
        ("\t@a", r"\t@a"),
        (" -1;=2", "' -1;'=2"),
    ],
)
def test_a_name_stays_text_in_csv(id, cell):
    named = replace(load_scenario("small", epochs=5), id=id)
    [row] = csv.DictReader(io.StringIO(export.as_csv(compare(named, ["m-T"], repeats=1))))
    assert (row["scenario"], row["policy"]) == (cell, "m-T")


def test_one_run_claims_no_interval():
    small = load_scenario("small", epochs=5)
    assert ["95%" in compare(small, ["m-T"], repeats=n).title for n in (1, 2)] == [False, True]


@pytest.mark.parametrize("policy", ["best", "m-S:10", "m-S+link", "priced@5", "idx-v:x", "+link"])
def test_a_wrong_policy_is_refused_before_anything_runs(policy):
    with pytest.raises(InputError, match="policy"):
        compare(load_scenario("paper", epochs=10**12), ["idx-v-r", policy])


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=policy_notation)
def test_the_notation_reads_back(policy):
    assert parse_policy(policy_notation(policy)) == policy


def test_neighbouring_threshold_lines_cross_at_the_index():
    costs = [1, 2, 4, 8, 16]
    holding, sending = threshold_lines(costs, 0.6)
    assert -np.diff(holding) / np.diff(sending) == pytest.approx(index_table(costs, 0.6, 0))


def test_reproduce_writes_five_figures_and_their_numbers(tmp_path):
    results = reproduce(tmp_path, repeats=1)
    figures = [path.read_bytes() for path in tmp_path.glob("*.png")]
    assert len(set(figures)) == 5
    assert all(figure.startswith(b"\x89PNG") for figure in figures)
    assert json.loads((tmp_path / "results.json").read_text()) == results
    assert results["learning"]["m-S"]["relative_cost"]["mean"] > 1.1
