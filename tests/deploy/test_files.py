import re
import subprocess
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement

from aoisched.cli.serve import serve
from aoisched.service.settings import Settings
from tests.support.processes import ROOT, need

DEPLOY = ROOT / "deploy"


def check(program, *arguments):
    done = subprocess.run([need(program), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_dockerfile_passes_hadolint_and_does_not_run_as_root():
    check("hadolint", DEPLOY / "Dockerfile")
    assert re.findall(r"^USER (.*)", (DEPLOY / "Dockerfile").read_text(), re.M) == ["10001:10001"]


def test_the_image_pins_every_dependency_to_an_allowed_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(re.findall(r"^(\S+)==(\S+)$", (DEPLOY / "constraints.txt").read_text(), re.M))
    [extras] = re.findall(r'"\.\[(.*)]"', (DEPLOY / "Dockerfile").read_text())
    optional = [text for e in extras.split(",") for text in project["optional-dependencies"][e]]
    for text in project["dependencies"] + optional:
        requirement = Requirement(text)
        assert pins[requirement.name] in requirement.specifier


def test_prometheus_accepts_its_configuration_and_the_alerts_fire_as_meant():
    assert "rules found" in check(
        "promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml"
    )
    check("promtool", "test", "rules", ROOT / "tests/deploy/alerts_test.yml")


def test_grafana_knows_the_scrape_interval():
    scraping = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())["global"]
    provisioned = (DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text()
    [source] = yaml.safe_load(provisioned)["datasources"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]


def test_every_alert_has_a_test_and_a_line_in_the_docs():
    [group] = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    for rule in group["rules"]:
        assert f"| `{rule['alert']}` |" in (ROOT / "docs/operations.md").read_text()
        assert f"alertname: {rule['alert']}" in (ROOT / "tests/deploy/alerts_test.yml").read_text()


@pytest.mark.parametrize("manifest", ["deployment", "service", "disruption-budget"])
def test_the_kubernetes_manifests_are_valid(manifest):
    assert "passed for resource" in check(
        "kubernetes-validate", "--strict", DEPLOY / f"kubernetes/{manifest}.yaml"
    )


def test_the_deployment_sets_real_options_that_may_face_the_network():
    deployment = yaml.safe_load((DEPLOY / "kubernetes/deployment.yaml").read_text())
    [container] = deployment["spec"]["template"]["spec"]["containers"]
    options = {option.envvar: option.name for option in serve.params}
    settings = Settings(**{options[v["name"]]: v.get("value") for v in container["env"]})
    settings.check_exposure()
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert settings.health_listen.endswith(f":{container[probe]['grpc']['port']}")
