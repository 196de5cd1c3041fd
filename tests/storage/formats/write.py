"""Writes the fixtures of a new format version: `python -m tests.storage.formats.write`.

Those of a released version are never written again.
"""

import json
import random
import subprocess
import tempfile
from dataclasses import asdict
from pathlib import Path

from aoisched.client import (
    AccessPoint,
    AgeTarget,
    Channel,
    Client,
    Measurement,
    Outcome,
    Policy,
    User,
)
from aoisched.storage.base import FORMAT_VERSION
from aoisched.storage.sqlite_file import back_up
from tests.support.networks import live
from tests.support.postgres import Cluster
from tests.support.servers import ServerThread

FOLDER = Path(__file__).parent
FRESHNESS = "epoch_count", "age_sum", "late_epoch_count", "grant_count", "peak_age"
POLICIES = {"default": Policy(), "priced": Policy("priced", "link"), "q": Policy("idx-v-r-q")}


def facts(client):
    """All that a store holds and that no change of tuning may alter."""
    found = {}
    for id in client.list_access_points():
        status = asdict(client.get_status(id))
        found[id] = {
            "configuration": asdict(client.get_access_point(id)),
            "books": {key: value for key, value in status.items() if isinstance(value, int)},
            "costs": [round(status[key], 6) for key in ("holding_cost", "transmission_cost")],
            "ages": [user["age"] for user in status["users"]],
            "counts": [(c["attempt_count"], c["success_count"]) for c in status["channels"]],
            "freshness": [[user[key] for key in FRESHNESS] for user in status["users"]],
            "answer": client.schedule(id).assignments,
        }
    return json.loads(json.dumps(found))


def live_with_targets(client, id):
    """One with age targets, a budget, overlapping channels and signal strengths."""
    users = [
        User("stop", target=AgeTarget(8, 0.01)),
        User("level", target=AgeTarget(mean_age_epochs=5)),
        User("battery", [1, 2, 4, 8], 0.1),
        User("pump", [1, 3, 9]),
    ]
    blocks = {"left": [0], "right": [1], "both": [0, 1]}
    channels = [Channel(name, blocks=own) for name, own in blocks.items()]
    policy, rng = Policy("priced", "link"), random.Random(0)
    client.create_access_point(AccessPoint(id, users, channels, policy, epoch_seconds=0.001))
    for epoch in range(1, 150):
        grants = client.schedule(id, epoch).assignments
        outcomes = [Outcome(g.user_id, g.channel_id, rng.random() < 0.8) for g in grants]
        measurements = [Measurement(user.id, [rng.gauss(-70, 3)]) for user in users]
        client.report_outcome(id, epoch, outcomes, measurements=measurements)


def fill(store):
    with ServerThread(store=store) as server, Client(server.address) as client:
        for id, policy in POLICIES.items():
            live(lambda call: call(client), id, policy, 45)
        live_with_targets(client, "targets")
        return facts(client)


if __name__ == "__main__":
    stem = FOLDER / f"version-{FORMAT_VERSION}"
    with tempfile.TemporaryDirectory() as folder, Cluster() as cluster:
        expected = fill(f"{folder}/store.db")
        back_up(Path(folder) / "store.db", stem.with_suffix(".db"))
        assert fill(cluster.url()) == expected
        dump = [cluster.programs / "pg_dump", "--inserts", "--no-owner", cluster.url()]
        lines = subprocess.check_output(dump, text=True).splitlines(keepends=True)
    stem.with_suffix(".sql").write_text("".join(x for x in lines if x[0] not in "-\\\n"))
    stem.with_suffix(".json").write_text(json.dumps(expected) + "\n")
