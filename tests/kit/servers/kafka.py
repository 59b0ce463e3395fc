"""Apache Kafka in KRaft mode, each node both broker and controller."""

import base64
import logging
import shutil
import socket
import subprocess
import uuid

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from ..process import Process, free_port
from ..tools import installed
from ..waiting import eventually
from .server import LIGHT_JVM, Server


class Kafka(Server):
    """`nodes[n]` has broker id n. `settings` are further broker properties.

    With `tls`, a `Certificate`, there is also a SASL_SSL listener at `secure_brokers`.
    It admits `USER` with `PASSWORD`, by PLAIN or SCRAM-SHA-512.
    """

    USER = "rescind"
    PASSWORD = "kafka-secret"

    def __init__(self, size=1, *, tls=None, settings=None, jvm=LIGHT_JVM, folder=None):
        super().__init__(folder)
        listeners = ["PLAINTEXT", "CONTROLLER", *(["SASL_SSL"] if tls else [])]
        self._ports = [{listener: free_port() for listener in listeners} for _ in range(size)]
        self._java = ["java", *jvm, "-cp", installed("kafka")["KAFKA_CLASSPATH"]]
        self._java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-Dorg.slf4j.simpleLogger.showDateTime=true"]
        self._tls = tls
        self._formatted = False
        for number, ports in enumerate(self._ports):
            properties = self._properties(number) | (self._sasl_ssl() if tls else {}) | (settings or {})
            file = self.folder / f"kafka-{number}.properties"
            file.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
            argv = [*self._java, "kafka.Kafka", file]
            self.nodes.append(Process(argv, file.with_suffix(".log"), ready=_listening(ports["PLAINTEXT"])))

    @property
    def brokers(self):
        return ",".join(self._addresses("PLAINTEXT"))

    @property
    def secure_brokers(self):
        return ",".join(self._addresses("SASL_SSL"))

    def admin(self):
        return kafka_admin(self.brokers)

    def leader(self, topic, partition=0):
        """The node that leads a partition."""

        def elected():
            leader = self.admin().list_topics(topic, timeout=5).topics[topic].partitions[partition].leader
            return leader >= 0 and self.nodes[leader]

        return eventually(elected, f"a leader of {topic}", ignore=(KafkaException, KeyError))

    def start(self, **options):
        if not self._formatted:
            self._format()
        return super().start(**options)

    def settle(self):
        admin = self.admin()
        running = {number for number, node in enumerate(self.nodes) if node.running}
        eventually(
            lambda: admin.list_topics(timeout=2).brokers.keys() == running,
            "the running brokers to make up the cluster",
            timeout=180,
            ignore=(KafkaException,),
        )

    def await_replicas(self):
        """Waits until every replica of every partition is in sync, so that a broker may be lost."""
        admin = self.admin()

        def in_sync():
            topics = admin.list_topics(timeout=2).topics.values()
            return all(len(it.isrs) == len(it.replicas) for topic in topics for it in topic.partitions.values())

        eventually(in_sync, "every replica to be in sync", timeout=180, ignore=(KafkaException,))

    def _addresses(self, listener):
        return [f"127.0.0.1:{ports[listener]}" for ports in self._ports]

    def _format(self):
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        command = [*self._java, "kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}"]
        if self._tls:
            command += ["--add-scram", f"SCRAM-SHA-512=[name={self.USER},password={self.PASSWORD}]"]
        command += ["--config", self.nodes[0].argv[-1]]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"cannot format Kafka's storage:\n{done.stdout}{done.stderr}")
        # A copy spares each further node the start of a JVM. It makes up its own directory id.
        for number in range(1, len(self.nodes)):
            copy = shutil.copytree(self.folder / "data-0", self.folder / f"data-{number}")
            (copy / "meta.properties").write_text(f"version=1\ncluster.id={cluster_id}\nnode.id={number}\n")
        self._formatted = True

    def _properties(self, number):
        size = len(self._ports)
        return {
            "process.roles": "broker,controller",
            "node.id": number,
            "log.dirs": self.folder / f"data-{number}",
            "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in self._ports[number].items()),
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": ",".join(f"{n}@{at}" for n, at in enumerate(self._addresses("CONTROLLER"))),
            "auto.create.topics.enable": "false",
            "default.replication.factor": size,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": size,
            "transaction.state.log.replication.factor": size,
            "transaction.state.log.min.isr": 1,
            "group.initial.rebalance.delay.ms": 0,
            "log.cleaner.dedupe.buffer.size": 8 << 20,
            "num.network.threads": 2,
            "num.io.threads": 4,
            "background.threads": 2,
        }

    def _sasl_ssl(self):
        modules = "org.apache.kafka.common.security"
        return {
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                f'{modules}.plain.PlainLoginModule required user_{self.USER}="{self.PASSWORD}";'
            ),
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self._tls.bundle_file,
        }


def kafka_admin(brokers):
    """An admin client that keeps quiet about brokers that are down."""
    quiet = logging.Logger("kafka", logging.CRITICAL)
    return AdminClient({"bootstrap.servers": brokers, "reconnect.backoff.max.ms": 200, "log_level": 0}, logger=quiet)


def group_assignments(brokers, group):
    """For each member of a group, the partitions that it has. There are none until the group has formed."""
    admin = kafka_admin(brokers)
    try:
        members = admin.describe_consumer_groups([group])[group].result().members
    except KafkaException:
        return []
    return [member.assignment.topic_partitions for member in members]


def _listening(port):
    return lambda: socket.create_connection(("127.0.0.1", port), timeout=1).close() is None
