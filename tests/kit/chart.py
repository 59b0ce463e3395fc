"""The Helm chart, rendered by Helm, and its pods run as processes."""

import json
import re
import subprocess
import tomllib

import yaml

from .client import Client
from .process import Process, free_port
from .tools import ROOT, installed, rescind_binary

CHART = ROOT / "helm/rescind"


class Refused(Exception):
    """Helm did not render the chart."""


def helm(*arguments, values):
    command = [installed("helm")["HELM"], *arguments, "--kube-version=1.33.0", "--values=-"]
    done = subprocess.run(command, input=json.dumps(values), capture_output=True, text=True, check=False)
    if done.returncode:
        raise Refused(done.stdout + done.stderr)
    return done.stdout


class Release:
    """What `helm template` makes of `values`."""

    def __init__(self, values, name="rescind"):
        self.objects = [it for it in yaml.safe_load_all(helm("template", name, CHART, values=values)) if it]

    def of_kind(self, kind):
        """By name, less the release's own."""
        return {it["metadata"]["name"].removeprefix("rescind-"): it for it in self.objects if it["kind"] == kind}

    @property
    def pods(self):
        """The template of each Deployment and Job."""
        return {name: it["spec"]["template"] for name, it in (self.of_kind("Deployment") | self.of_kind("Job")).items()}

    def config(self, name):
        return tomllib.loads(self.of_kind("ConfigMap")[name]["data"]["rescind.toml"])

    def secrets(self, name):
        """For each file that a pod gets from a Secret, that Secret's name and key."""
        volumes = [it["projected"] for it in self.pods[name]["spec"]["volumes"] if "projected" in it]
        secrets = [source["secret"] for volume in volumes for source in volume["sources"]]
        assert not any(secret.get("optional") for secret in secrets)
        return {item["path"]: (secret["name"], item["key"]) for secret in secrets for item in secret["items"]}


class Pod(Process):
    """Does the kubelet's part, with a pod's own arguments, environment, volumes and probes.

    Only two things differ: its mounts lie under `folder`, and its ports are free ones on loopback.
    `secrets` has the text for each Secret's name and key. `args` replace the pod's, as `kubectl exec` would.
    """

    def __init__(self, release, name, folder, secrets=None, args=None):
        spec = release.pods[name]["spec"]
        [self.container] = spec["containers"]
        folder = folder / name
        mounts = {it["name"]: it["mountPath"] for it in self.container["volumeMounts"]}

        def moved(text):
            return re.sub(f'"(?=({"|".join(mounts.values())})/)', f'"{folder}', text)

        for volume in spec["volumes"]:
            files = {}
            if "configMap" in volume:
                files = release.of_kind("ConfigMap")[volume["configMap"]["name"].removeprefix("rescind-")]["data"]
            elif "projected" in volume:
                files = {path: secrets[source] for path, source in release.secrets(name).items()}
            mount = folder / mounts[volume["name"]].lstrip("/")
            mount.mkdir(parents=True, exist_ok=True)
            for path, text in files.items():
                (mount / path).write_text(moved(text))

        env = json.loads(moved(json.dumps({it["name"]: it["value"] for it in self.container["env"]})))
        self.ports = {}
        for port in self.container.get("ports", []):
            assert release.config(name)[port["name"]]["listen"] == f"0.0.0.0:{port['containerPort']}"
            address = env[f"RESCIND_{port['name'].upper()}__LISTEN"] = f"127.0.0.1:{free_port()}"
            self.ports[port["name"]] = Client(f"http://{address}")
        argv = [rescind_binary(), *(args or self.container["args"])]
        super().__init__(argv, folder / f"{name}.log", env=env, ready=lambda: self.passes("readinessProbe"))

    def passes(self, probe):
        request = self.container[probe]["httpGet"]
        return self.ports[request["port"]].get(request["path"]).status == 200
