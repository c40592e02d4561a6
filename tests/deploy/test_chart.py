"""The chart under real Helm, and the Dockerfile under hadolint. No cluster takes part."""

import base64
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.serving import eventually, free_address, get, running, tool

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "helm" / "offbeat"
VALUES = {
    "default": {},
    "everything": {
        **{name: {"enabled": True} for name in ("autoscaling", "serviceMonitor", "prometheusRule", "dashboard")},
        "tls": {"secretName": "own", "clientCASecretName": "clients"},
        "tokens": {"secretName": "people"},
        "test": {"secretName": "tester"},
        "models": {"initContainer": {"image": "fetcher:1", "command": ["fetch", "/models"]}},
        "networkPolicy": {"clients": [{"podSelector": {}}], "egress": [{"ports": [{"port": 443}]}]},
        "image": {"pullSecrets": [{"name": "pull"}]},
        "server": {"host": "[::]", "drainDelay": 0.5},
        "env": [{"name": "TZ", "value": "UTC"}],
        "podLabels": {"team": "ward"},
        "nodeSelector": {"pool": "edge"},
    },
    "behind a mesh": {
        "insecure": True,
        "tls": {"enabled": False},
        "tokens": {"enabled": False},
        "models": {"volume": {"persistentVolumeClaim": {"claimName": "models"}}},
    },
}


def helm(command, values, expect=0):
    arguments = [tool("helm"), *command, CHART, "--values", "-"]
    result = subprocess.run(arguments, input=json.dumps(values), capture_output=True, text=True, check=False)
    assert result.returncode == expect, result.stdout + result.stderr
    return result.stderr if expect else result.stdout


def render(values):
    documents = yaml.safe_load_all(helm(["template", "ward"], values))
    return {(each["kind"], each["metadata"]["name"].removeprefix("ward-offbeat")): each for each in documents if each}


def pods(objects):
    return objects["Deployment", ""]["spec"]["template"]["spec"], objects["Pod", "-test"]["spec"]


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
def test_it_lints_validates_strictly_and_is_restricted(values, tmp_path):
    helm(["lint", "--strict"], values)
    objects = render(values)
    standard = [each for each in objects.values() if "coreos" not in each["apiVersion"]]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(standard))
    report = subprocess.run(
        [tool("kubernetes-validate"), "--strict", tmp_path / "all.yaml"], capture_output=True, text=True, check=False
    )
    assert (report.returncode, report.stdout.count("passed for resource")) == (0, len(standard)), (
        report.stdout + report.stderr
    )
    for pod in pods(objects):
        assert pod["securityContext"]["runAsNonRoot"] and pod["securityContext"]["runAsUser"] > 0
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert not {"hostNetwork", "hostPID", "hostIPC"} & pod.keys()
        allowed = {"name", "configMap", "emptyDir", "persistentVolumeClaim", "projected", "secret"}
        assert all(volume.keys() <= allowed for volume in pod["volumes"])
        for container in pod["containers"] + pod.get("initContainers", []):
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            assert {each["name"] for each in container["volumeMounts"]} <= {each["name"] for each in pod["volumes"]}


def test_its_parts_find_each_other():
    objects = render(VALUES["everything"])
    labels = objects["Deployment", ""]["spec"]["template"]["metadata"]["labels"]
    for selector in (
        objects["Service", ""]["spec"]["selector"],
        objects["Service", "-metrics"]["spec"]["selector"],
        objects["PodDisruptionBudget", ""]["spec"]["selector"]["matchLabels"],
        objects["NetworkPolicy", ""]["spec"]["podSelector"]["matchLabels"],
    ):
        assert selector.items() <= labels.items()
        assert not selector.items() <= objects["Pod", "-test"]["metadata"]["labels"].items()
    monitored = objects["ServiceMonitor", ""]["spec"]["selector"]["matchLabels"]
    assert monitored.items() <= objects["Service", "-metrics"]["metadata"]["labels"].items()
    assert objects["PrometheusRule", ""]["spec"] == yaml.safe_load((CHART / "files/alerts.yaml").read_text())
    assert json.loads(objects["ConfigMap", "-dashboard"]["data"]["offbeat.json"])["title"] == "Offbeat"
    assert objects["HorizontalPodAutoscaler", ""]["spec"]["scaleTargetRef"]["name"] == "ward-offbeat"
    assert "--tls-client-ca=/secrets/client-ca/ca.crt" in pods(objects)[0]["containers"][0]["args"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"tls": {"enabled": False}}, "set insecure=true"),
        ({"tokens": {"enabled": False}}, "set insecure=true"),
        ({"models": {"configMap": "a", "volume": {"emptyDir": {}}}}, "only one of"),
        ({"server": {"workers": 0}}, "workers"),
        ({"replicaCount": 3}, "replicaCount"),
    ],
)
def test_bad_values_are_refused(values, message):
    assert message in helm(["template"], values, expect=1)


@pytest.mark.parametrize("name", ["default", "behind a mesh"])
def test_the_rendered_server_passes_the_rendered_probes_and_test(name, models, tmp_path):
    """Volumes become folders, and Services become loopback."""
    port, metrics_port = (int(free_address().rpartition(":")[2]) for _ in range(2))
    objects = render(
        {**VALUES[name], "server": {"host": "127.0.0.1", "port": port, "metricsPort": metrics_port, "drainDelay": 0}}
    )
    (server_pod, test_pod), folders = pods(objects), {}
    for pod in (server_pod, test_pod):
        for mount in pod["containers"][0]["volumeMounts"]:
            volume = next(each for each in pod["volumes"] if each["name"] == mount["name"])
            (folder := folders.setdefault(mount["mountPath"], tmp_path / mount["name"])).mkdir()
            for source in filter(
                None, (each.get("secret") for each in volume.get("projected", {}).get("sources", [volume]))
            ):
                secret = objects.get(
                    ("Secret", (source.get("secretName") or source["name"]).removeprefix("ward-offbeat")), {"data": {}}
                )
                for key, content in secret["data"].items():
                    if key in [each["key"] for each in source.get("items", [{"key": key}])]:
                        (folder / key).write_bytes(base64.b64decode(content))
    shutil.copy(models / "plain.v1.offbeat", folders["/models"])

    def here(text):
        text = re.sub("|".join(folders), lambda path: str(folders[path[0]]), text)
        return re.sub(r"ward-offbeat(-metrics)?:", "127.0.0.1:", text)

    (container,), (check,) = server_pod["containers"], test_pod["containers"]
    environment = os.environ | {each["name"]: here(each["value"]) for each in container["env"]}
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    with running(tool("offbeat"), *map(here, container["args"]), env=environment) as process:
        for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
            url = "http://127.0.0.1:{}{}".format(
                ports[container[kind]["httpGet"]["port"]], container[kind]["httpGet"]["path"]
            )
            eventually(lambda url=url: process.poll() is not None or get(url)[0] == 200, 200)
            assert process.poll() is None
        command = [sys.executable, *check["command"][1:], *map(here, check["args"])]
        assert subprocess.check_output(command, text=True) == "ready\nplain version 1: 100 verdicts\n"
        if name == "default":
            (folders["/secrets/client"] / "token").unlink()
            assert "AccessError" in subprocess.run(command, capture_output=True, text=True, check=False).stderr
        process.terminate()
        assert process.wait(server_pod["terminationGracePeriodSeconds"]) == 0
    assert list(folders["/var/cache/offbeat"].rglob("*.nbi"))


def test_the_dockerfile_lints():
    result = subprocess.run([tool("hadolint"), ROOT / "Dockerfile"], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout
