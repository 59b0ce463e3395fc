"""A Hazelcast cluster on loopback."""

import json

import yaml

from ..client import Client
from ..process import Process, free_port
from ..tools import installed
from ..waiting import eventually
from .server import LIGHT_JVM, Server

PROPERTIES = {
    "hazelcast.phone.home.enabled": "false",
    "hazelcast.socket.bind.any": "false",
    "hazelcast.wait.seconds.before.join": "0",
    "hazelcast.health.monitoring.level": "OFF",
}


class Hazelcast(Server):
    """A cluster named `dev`. `settings` are further sections of its YAML: `{"map": {"*": {"backup-count": 0}}}`."""

    def __init__(self, size=1, *, settings=None, jvm=LIGHT_JVM, folder=None):
        super().__init__(folder)
        ports = [free_port() for _ in range(size)]
        self.members = [f"127.0.0.1:{port}" for port in ports]
        java = ["java", *jvm, "-cp", installed("hazelcast")["HAZELCAST_CLASSPATH"]]
        for number, port in enumerate(ports):
            file = self.folder / f"hazelcast-{number}.yaml"
            file.write_text(yaml.safe_dump({"hazelcast": self._config(port) | (settings or {})}))
            argv = [*java, f"-Dhazelcast.config={file}", "com.hazelcast.core.server.HazelcastMemberStarter"]
            node = Process(argv, file.with_suffix(".log"), ready=lambda n=number: self._health(n).get("clusterSize"))
            self.nodes.append(node)

    def settle(self):
        """Waits until the running members form one cluster, with every backup in place."""
        running = [number for number, node in enumerate(self.nodes) if node.running]

        def whole():
            reports = map(self._health, running)
            return all(it.get("clusterSize") == len(running) and it.get("clusterSafe") for it in reports)

        eventually(whole, "the running members to make up a safe cluster", timeout=180, ignore=(OSError,))

    def _health(self, number):
        with Client(f"http://{self.members[number]}", timeout=5) as client:
            reply = client.get("/hazelcast/health")
        return json.loads(reply.body) if reply.status == 200 else {}

    def _config(self, port):
        return {
            "cluster-name": "dev",
            "properties": PROPERTIES,
            "metrics": {"enabled": False},
            "network": {
                "port": {"port": port, "auto-increment": False},
                "reuse-address": True,
                "interfaces": {"enabled": True, "interfaces": ["127.0.0.1"]},
                "rest-api": {"enabled": True, "endpoint-groups": {"HEALTH_CHECK": {"enabled": True}}},
                "join": {
                    "auto-detection": {"enabled": False},
                    "multicast": {"enabled": False},
                    "tcp-ip": {"enabled": len(self.members) > 1, "member-list": self.members},
                },
            },
        }
