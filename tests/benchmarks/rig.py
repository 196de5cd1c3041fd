"""Servers in processes of their own, and a load that times only the round trip of bytes."""

import math
import queue
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import grpc
import numpy as np
import psutil

from aoisched.v1 import scheduler_pb2 as pb
from tests.support.processes import ServerProcess

OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]
PREFIX = "/aoisched.v1.SchedulerService/"
SMALL, USUAL, LARGE = (20, 4, 50), (100, 16, 50), (1_000, 37, 100)


@contextmanager
def service(*arguments, before_exec=(), **variables):
    """`aoisched serve` with its defaults: SQLite on disk, metrics, validation and learning."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ServerProcess(Path(folder), *arguments, before_exec=before_exec, **variables) as server,
    ):
        yield server


@contextmanager
def echo():
    command = [sys.executable, Path(__file__).with_name("echo.py")]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield f"127.0.0.1:{int(process.stdout.readline())}"
        finally:
            process.kill()


def resident_mb(server):
    return psutil.Process(server.process.pid).memory_info().rss / 1e6


class Line:
    """One connection, with one Step stream."""

    def __init__(self, address):
        self._channel = grpc.insecure_channel(address, OPTIONS)
        self._requests = queue.SimpleQueue()
        self._replies = self._channel.stream_stream(PREFIX + "Step")(iter(self._requests.get, None))
        self._methods = {}

    def call(self, method, data):
        """The reply, and the seconds that it took."""
        if method != "Step" and method not in self._methods:
            self._methods[method] = self._channel.unary_unary(PREFIX + method)
        started = time.perf_counter()
        if method == "Step":
            self._requests.put(data)
            reply = next(self._replies)
        else:
            reply = self._methods[method](data)
        return reply, time.perf_counter() - started

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._requests.put(None)
        self._channel.close()


class Load:
    """An access point with the paper's random costs, cheap channels and links that differ."""

    def __init__(self, id, shape, policy="", estimator="", has_sensors=False, has_targets=False):
        users, channels, ages = shape
        self.id, self.epoch, self.outcomes = id, 0, None
        self._rng = rng = np.random.default_rng(0)
        self._rates = rng.uniform(0.5, 0.95, (channels, 1)) * rng.uniform(0.7, 1, (channels, users))
        message = pb.AccessPoint(id=id, policy=pb.Policy(name=policy, estimator=estimator))
        for n, table in enumerate(np.sort(rng.uniform(0, 20, (users, ages))).tolist()):
            user = message.users.add(id=f"user-{n}", holding_costs=table)
            if has_targets and n % 2:
                user.target.mean_age_epochs = 2 * users / channels
            elif has_targets:
                user.target.max_age_epochs, user.target.late_share = 12 * users // channels, 0.01
        for m in range(channels):
            message.channels.add(id=str(m), transmission_cost=rng.uniform(0, 2))
        self._periods = rng.uniform(8, 24, users) if has_sensors else None
        self._sent = {}
        self.creation = pb.CreateAccessPointRequest(access_point=message).SerializeToString()

    def created_on(self, line):
        line.call("CreateAccessPoint", self.creation)
        return self

    def next_request(self):
        request = pb.StepRequest(access_point_id=self.id, epoch=self.epoch + 1)
        if self.outcomes is not None:
            request.report.CopyFrom(pb.Report(epoch=self.epoch, outcomes=self.outcomes))
        self.epoch += 1
        return request

    def transmit(self, reply):
        self.outcomes = [
            pb.Outcome(
                user_id=a.user_id,
                channel_id=a.channel_id,
                result=pb.RESULT_DELIVERED
                if self._rng.random() < self._rates[int(a.channel_id), int(a.user_id[5:])]
                else pb.RESULT_LOST,
            )
            for a in pb.StepResponse.FromString(reply).assignments
        ]
        for outcome in self.outcomes if self._periods is not None else []:
            if outcome.result == pb.RESULT_DELIVERED:
                period = self._periods[int(outcome.user_id[5:])]
                taken = math.ceil(self.epoch // period * period)
                if self._sent.get(outcome.user_id) == taken:
                    outcome.result = pb.RESULT_EMPTY
                else:
                    outcome.sample_age_epochs = self.epoch - taken
                self._sent[outcome.user_id] = taken

    def step(self, line):
        """Plays one epoch, and returns the seconds that its round trip took."""
        self.sent = self.next_request().SerializeToString()
        reply, seconds = line.call("Step", self.sent)
        self.transmit(reply)
        return seconds


def microseconds(samples, percentile=50):
    return 1e6 * float(np.percentile(samples, percentile))


def named(shape):
    return " × ".join(f"{size:,}" for size in shape)


def show(what, value, *, at_most=None, at_least=None, unit="×", detail=""):
    target = ""
    if at_most is not None:
        target = f"{'met' if value <= at_most else 'MISSED'}: ≤ {at_most:g}"
    if at_least is not None:
        target = f"{'met' if value >= at_least else 'MISSED'}: ≥ {at_least:g}"
    print(f"  {what:<54}{value:>10,.2f} {unit:<4}{target:<16}{detail}".rstrip(), flush=True)
