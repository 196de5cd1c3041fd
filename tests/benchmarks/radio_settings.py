"""What the choice of resource units and the signal strengths gain, under `priced` with `link`.

python -m tests.benchmarks.radio_settings [units | sounding | bad_measurements] [SEEDS] [EPOCHS]
python -m tests.benchmarks.radio_settings plan_time [SEEDS] [FRAME]

Ages are means over the users and the seeds, from the start of a run. Only `plan_time` is timed.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from aoisched.client import Client, Policy, Report
from aoisched.jit import prepare
from aoisched.lab.trials import Design
from aoisched.lab.workers import run_jobs
from aoisched.sim.world import World
from tests.support.networks import scenario
from tests.support.processes import ServerProcess

POLICY = "priced+link"
COSTS = {"kind": "linear", "ages": 100}
# Each size of packet, with the share of the users that send it.
PACKETS = {
    "100 bytes": {100: 1},
    "400 bytes": {400: 1},
    "100, and 900 for every fourth": {100: 0.75, 900: 0.25},
    "60, 300 and 1,500": {60: 0.5, 300: 0.32, 1_500: 0.18},
}
MIXED = PACKETS["100, and 900 for every fourth"]
RADIOS = [(kind, doppler) for kind in ("fading", "link_fading") for doppler in (0.008, 0.03)]
FADES = {"fading": "one fade a user", "link_fading": "one fade a link"}


def mean_age(network, seeds, epochs, policy=POLICY):
    jobs = Design(epochs, 0, seeds, (1, epochs), False).trials(network, policy)
    return np.mean([trial.age for trial in run_jobs(jobs, 1, None)])


def cell(packets, users, mhz, tones=None):
    stations = [
        {"id": size, "count": round(share * users), "packet_bytes": size}
        | {"holding_costs": COSTS, "snr_db": [10, 16]}
        for size, share in packets.items()
    ]
    return scenario(epoch="1ms", users=stations, layout={"bandwidth_mhz": mhz, "tones": tones})


def units(seeds=3, epochs=3_000):
    cases = [(name, packets, 22, 20) for name, packets in PACKETS.items()]
    for name, packets, users, mhz in [*cases, ("100, and 900 for every fourth", MIXED, 100, 80)]:
        layout = cell(packets, users, mhz)
        sizes = sorted({unit.tones for unit in layout.units.values()})
        splits = {
            size: mean_age(cell(packets, users, mhz, [size]), seeds, epochs) for size in sizes
        }
        own, best = mean_age(layout, seeds, epochs), min(splits, key=splits.get)
        print(
            f"  {mhz} MHz, {users} users, {name:29} age {own:.2f}: {own / splits[best]:.3f} of the "
            f"best equal split ({best} tones, {splits[best]:.2f})",
            flush=True,
        )


def plan_time(seeds=3, frame=20, plans=100):
    """The median round trip of a plan with the reports of the frame before. The two take turns."""
    networks = {"68 units": cell(MIXED, 100, 80), "37 equal units": cell(MIXED, 100, 80, [26])}
    seconds = {name: [] for name in networks}
    with (
        tempfile.TemporaryDirectory() as folder,
        ServerProcess(Path(folder), before_exec=()) as server,
        Client(server.address, timeout=60) as client,
    ):
        for seed in range(seeds):
            for name, network in networks.items():
                world = World(replace(network, policy=Policy("priced", "link")), seed)
                seconds[name] += timed_plans(client, f"{name} {seed}", world, frame, plans)
    layout, equal = (1e3 * np.median(own) for own in seconds.values())
    print(
        f"  80 MHz, 100 users, a plan of {frame} epochs: {layout:.2f} ms on 68 units, "
        f"{equal:.2f} ms on 37 equal units, a ratio of {layout / equal:.2f}"
    )


def timed_plans(client, id, world, frame, plans):
    client.create_access_point(world.access_point(id))
    reports, seconds = [], []
    for _ in range(plans):
        start = time.perf_counter()
        decisions = client.plan(id, 0, frame, reports)
        seconds.append(time.perf_counter() - start)
        reports = [
            Report(each.epoch, world.transmit([grant[:2] for grant in each.assignments]))
            for each in decisions
        ]
    return seconds[plans // 5 :]


def faded(kind, doppler, frame=1, calibration=lambda n: None):
    """21 users with margins from 10 to 0 dB, on 3 channels. Each is sounded once in 5 epochs."""
    users = [
        {"id": n, "holding_costs": COSTS, "calibration": calibration(n)}
        | {kind: {"doppler": doppler, "margin_db": 10 - n / 2}}
        for n in range(21)
    ]
    channels = [{"id": "channel", "count": 3, "success_rate": 1}]
    keys = {"sounding": {"period": 5, "noise_db": 1.5}, "timing": {"frame": frame}}
    return scenario(users=users, channels=channels, **keys)


def sounding(seeds=3, epochs=4_000):
    print(
        "  Against round robin, without measurements and with them. Frames are planned one ahead."
    )
    for kind, doppler in RADIOS:
        turns, parts = mean_age(faded(kind, doppler), seeds, epochs, "round-robin"), []
        for frame in (1, 5, 10):
            network = faded(kind, doppler, frame)
            deaf, own = (
                mean_age(n, seeds, epochs) for n in (replace(network, sounding=None), network)
            )
            timing = f"frames of {frame}" if frame > 1 else "each epoch"
            parts.append(f"{timing} {deaf / turns:.3f} -> {own / turns:.3f}")
        print(f"  {FADES[kind]}, Doppler {doppler:<5}: {'; '.join(parts)}", flush=True)


def bad_measurements(seeds=3, epochs=3_000):
    """Useless measurements against none, and one badly calibrated user against a good one."""
    faults = {
        "noise": (lambda n: {"scale": 0, "noise_db": 6}, "none"),
        "constant": (lambda n: {"scale": 0, "noise_db": 0, "offset_db": -60}, "none"),
        "one user 30 dB off": (lambda n: {"offset_db": 30} if n == 10 else None, "good"),
        "one user scaled by 3": (lambda n: {"scale": 3} if n == 10 else None, "good"),
    }
    for kind, doppler in RADIOS:
        good = faded(kind, doppler)
        networks = {"good": good, "none": replace(good, sounding=None)}
        usual = {name: mean_age(network, seeds, epochs) for name, network in networks.items()}
        parts = [
            f"{name} {mean_age(faded(kind, doppler, 1, fault), seeds, epochs) / usual[base]:.3f}"
            f" of {base}"
            for name, (fault, base) in faults.items()
        ]
        print(f"  {FADES[kind]}, Doppler {doppler:<5}: {'; '.join(parts)}", flush=True)


if __name__ == "__main__":
    prepare(lambda: print("Compiling the kernels, once."))
    every = {each.__name__: each for each in (units, plan_time, sounding, bad_measurements)}
    for name in sys.argv[1:2] or every:
        every[name](*map(int, sys.argv[2:]))
