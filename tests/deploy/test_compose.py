"""The compose files, run as local processes: the same commands and variables, with only their
addresses and paths moved to this machine."""

import json
import math
import re
import subprocess
import sys
import time
import urllib.error
from collections import defaultdict
from functools import partial
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import pytest
import yaml

from aoisched.cli.dashboard import dashboard
from aoisched.cli.serve import serve
from aoisched.service.settings import Settings
from tests.support.processes import ROOT, clean_environment, eventually, fetch, free_port, need

DEPLOY = ROOT / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/aoisched.json").read_text())


@pytest.fixture(scope="module", params=["compose.yaml", "compose.replicas.yaml"])
def services(request):
    command = [need("docker-compose"), "-f", DEPLOY / request.param, "config", "--format", "json"]
    return json.loads(subprocess.check_output(command))["services"]


def schedulers(services):
    return [name for name, service in services.items() if service.get("command") == ["serve"]]


def test_ports_are_on_loopback_and_images_are_pinned(services):
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert {port["host_ip"] for port in ports} == {"127.0.0.1"}
    assert len({port["published"] for port in ports}) == len(ports)
    assert all("build" in s or re.search(r":v?\d+\.\d+", s["image"]) for s in services.values())


def test_the_schedulers_may_listen_where_they_are_told(services):
    options = {option.envvar: option.name for option in serve.params}
    for name in schedulers(services):
        variables = services[name]["environment"]
        given = {options[k]: v for k, v in variables.items() if k.startswith("AOISCHED_")}
        assert given["listen"].startswith("0.0.0.0:")
        Settings(**given).check_exposure()


def test_the_dashboard_knows_every_replica_and_may_listen_where_it_is_told(services):
    known = {option.envvar for option in dashboard.params}
    variables, [port] = services["dashboard"]["environment"], services["dashboard"]["ports"]
    assert set(variables) <= known
    assert variables["AOISCHED_SERVER"].split(",") == [f"{s}:50051" for s in schedulers(services)]
    assert variables["AOISCHED_DASHBOARD_LISTEN"] == f"0.0.0.0:{port['target']}"
    assert variables["AOISCHED_DASHBOARD_ALLOW_PUBLIC"] == "true"


@pytest.mark.parametrize("file", ["compose.yaml", "compose.replicas.yaml"])
def test_no_anchor_holds_a_tag_that_older_releases_of_compose_would_ignore(file):
    anchored, tagged = [], []
    for event in yaml.parse((DEPLOY / file).read_text()):
        if getattr(event, "tag", None) in ("!reset", "!override") and any(anchored):
            tagged.append(f"line {event.start_mark.line + 1}")
        if isinstance(event, yaml.CollectionStartEvent):
            anchored.append(event.anchor)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchored.pop()
    assert not tagged


def test_grafana_is_given_the_dashboard_and_the_data_source_that_it_names(services):
    mounts = {volume["target"]: Path(volume["source"]) for volume in services["grafana"]["volumes"]}
    # The image has more folders in provisioning, and Grafana logs an error for each that is hidden.
    assert "/etc/grafana/provisioning" not in mounts
    sources = mounts["/etc/grafana/provisioning/datasources"] / "prometheus.yml"
    providers = mounts["/etc/grafana/provisioning/dashboards"] / "aoisched.yml"
    [source] = yaml.safe_load(sources.read_text())["datasources"]
    [provider] = yaml.safe_load(providers.read_text())["providers"]
    assert (mounts[provider["options"]["path"]] / "aoisched.json").is_file()
    assert source["url"] == f"http://prometheus:{services['prometheus']['ports'][0]['target']}"
    users = DASHBOARD["panels"] + DASHBOARD["templating"]["list"]
    assert {user["datasource"]["uid"] for user in users} == {source["uid"]}


class LocalCompose:
    def __init__(self, services, folder, cleanup, database):
        self.services, self.folder = services, folder
        self.cleanup, self.database = cleanup, database
        self.ports, self.processes = defaultdict(free_port), {}

    def address(self, host, port):
        return f"127.0.0.1:{self.ports[host, int(port)]}"

    def moved(self, name, text):
        if text.startswith("postgresql://"):
            assert urlsplit(text).hostname in self.services
            return self.database
        for volume in self.services[name].get("volumes", []):
            top = f"/{Path(volume['target']).parts[1]}"
            text = re.sub(rf"(^|=){top}\b", rf"\1{self.folder / name}{top}", text)

        def local(match):
            host = name if match[1] in ("0.0.0.0", "127.0.0.1") else match[1]
            assert host in self.services
            return self.address(host, match[2])

        return re.sub(r"([\w.-]+):(\d{4,5})\b", local, text)

    def run(self, name, program, arguments):
        variables = self.services[name].get("environment", {})
        with (self.folder / f"{name}.log").open("a") as log:
            return subprocess.Popen(
                [program, *(self.moved(name, argument) for argument in arguments)],
                env=clean_environment(**{k: self.moved(name, v) for k, v in variables.items()}),
                stdout=log,
                stderr=log,
            )

    def up(self, name, program, *more):
        service = self.services[name]
        for volume in service.get("volumes", []):
            target = Path(self.moved(name, volume["target"]))
            (target if volume["type"] == "volume" else target.parent).mkdir(
                parents=True, exist_ok=True
            )
            if volume["type"] == "bind":
                target.write_text(self.moved(name, Path(volume["source"]).read_text()))
        process = self.processes[name] = self.run(name, program, [*service["command"], *more])
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.kill)
        if check := service.get("healthcheck"):
            assert check["test"][:2] == ["CMD", "aoisched"]
            self.wait_for(lambda: "listening on" in (self.folder / f"{name}.log").read_text())
            self.wait_for(lambda: self.run(name, program, check["test"][2:]).wait() == 0)

    def check_running(self):
        for name, process in self.processes.items():
            assert process.poll() is None, (self.folder / f"{name}.log").read_text()

    def wait_for(self, condition, **options):
        """A process that ends meanwhile fails the test at once, with its log."""
        eventually(lambda: self.check_running() or condition() or time.sleep(0.2), **options)

    def query(self, expression):
        """The finite values, by their labels."""
        # As Grafana fills them in, with an id that only a string in backticks can hold.
        expression = expression.replace("${access_point:regex}", r'(.*|a"b\.c)')
        expression = expression.replace("$__rate_interval", "8s")
        url = f"http://{self.address('prometheus', 9090)}/api/v1/query"
        try:
            found = json.loads(fetch(f"{url}?{urlencode({'query': expression})}"))["data"]["result"]
        except urllib.error.URLError:
            return {}
        values = {tuple(row["metric"].values()): float(row["value"][1]) for row in found}
        return {labels: value for labels, value in values.items() if math.isfinite(value)}


def test_the_demo_runs_and_every_dashboard_query_has_data(services, tmp_path, cleanup, request):
    database = request.getfixturevalue("database") if "postgres" in services else None
    demo = LocalCompose(services, tmp_path, cleanup, database)
    entry_point = Path(sys.executable).with_name("aoisched")
    demo.up("prometheus", need("prometheus"), "--web.listen-address=0.0.0.0:9090")
    for name in [*schedulers(services), "myopic", "default", "priced", "targets"]:
        demo.up(name, entry_point)

    demo.wait_for(lambda: len(demo.query("aoisched_epochs_total > 300")) == 4, seconds=120)
    queries = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
    [selector] = re.findall(r"label_values\((\w+), ", DASHBOARD["templating"]["list"][0]["query"])
    alerted = re.findall(r"aoisched_\w+", (DEPLOY / "prometheus/alerts.yml").read_text())
    news = (
        "aoisched_planned_epochs",
        "aoisched_channel_empty_polls_total",
        "aoisched_users_not_answering",
        "aoisched_user_budget_use_ratio",
        "aoisched_users_missing_target",
    )
    for query in {*queries, selector, *alerted, *(f"{name} > 0" for name in news)}:
        demo.wait_for(partial(demo.query, query), what=query)

    def is_priced_clearly_cheapest():
        costs = demo.query(queries[0])
        costs.pop(("targets",), None)  # It has other users.
        return len(costs) == 3 and costs.pop(("priced",)) < 0.97 * min(costs.values())

    demo.wait_for(is_priced_clearly_cheapest)

    if database:
        busiest = max(
            demo.query("count by (instance) (aoisched_epochs_total)").items(),
            key=lambda row: row[1],
        )
        [home] = [
            name for name in schedulers(services) if (demo.address(name, 9464),) == busiest[0]
        ]
        demo.processes.pop(home).kill()
        moved = f'aoisched_epochs_total{{instance!="{busiest[0][0]}"}}'
        demo.wait_for(lambda: len(demo.query(f"changes({moved}[8s]) > 1")) == 4)
        assert demo.query("count(aoisched_epochs_total)") == {(): 4}
        demo.wait_for(lambda: len(demo.query(queries[0])) == 4)
    demo.check_running()
