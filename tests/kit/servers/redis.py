"""Redis: alone, behind Sentinel, or as a Cluster."""

import contextlib

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from ..process import Process, free_port
from ..tools import installed
from ..waiting import eventually
from .server import Server

SLOTS = 16384


class RedisNode(Process):
    """One redis-server. `config` holds lines of redis.conf."""

    def __init__(self, folder, config=(), *, tls=None, password=None, sentinel=False):
        self.port = free_port()
        self.tls = tls
        self.password = password
        self.address = f"127.0.0.1:{self.port}"
        credentials = f":{password}@" if password else ""
        self.url = f"{'rediss' if tls else 'redis'}://{credentials}{self.address}"

        lines = ["bind 127.0.0.1", f"port {0 if tls else self.port}"]
        if not sentinel:
            lines += ['save ""', "repl-diskless-sync-delay 0"]
        if password:
            lines += [f"requirepass {password}", f"masterauth {password}"]
        if tls:
            lines += [f"tls-port {self.port}", f"tls-cert-file {tls.cert_file}", f"tls-key-file {tls.key_file}"]
            lines += [f"tls-ca-cert-file {tls.ca_file}", "tls-auth-clients no"]
            lines += ["tls-replication yes", "tls-cluster yes"]
        self.folder = folder / str(self.port)
        self.folder.mkdir()
        file = self.folder / "redis.conf"
        file.write_text("\n".join([*lines, *config, ""]))
        argv = [installed("redis")["REDIS_SERVER"], file, *(["--sentinel"] if sentinel else [])]
        super().__init__(argv, self.folder / f"redis-{self.port}.log", ready=self._answers)

    def client(self, **options):
        """A redis-py client that returns text and never retries."""
        settings = {"password": self.password, "decode_responses": True, "socket_timeout": 10, "protocol": 2}
        if self.tls:
            settings |= {"ssl": True, "ssl_ca_certs": str(self.tls.ca_file)}
            settings |= {"ssl_certfile": str(self.tls.cert_file), "ssl_keyfile": str(self.tls.key_file)}
        return redis.Redis("127.0.0.1", self.port, retry=Retry(NoBackoff(), 0), **settings | options)

    def command(self, *words):
        with self.client() as client:
            return client.execute_command(*words)

    @property
    def is_primary(self):
        return self.running and self.command("INFO", "replication")["role"] == "master"

    @property
    def in_sync(self):
        """Whether this is a primary, or a replica whose link is up."""
        return self.command("INFO", "replication").get("master_link_status", "up") == "up"

    @contextlib.contextmanager
    def dying_alone(self, replicas):
        """Cuts `replicas` off from this primary for the block, and kills it at the end."""
        for replica in replicas:
            replica.command("CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong")
        self.command("CLIENT", "KILL", "TYPE", "replica")
        yield
        self.kill()
        for replica in replicas:
            replica.command("CONFIG", "SET", "masteruser", "", "masterauth", self.password or "")

    def _answers(self):
        try:
            return self.command("PING")
        except redis.AuthenticationError:
            return True
        except redis.RedisError:
            return False


class Redis(Server):
    """One Redis, which saves nothing unless told to. `config` holds lines of redis.conf, such as ACL users.

    `tls` is a `Certificate`, `password` that of the default user, and `replica_of` another `Redis`.
    """

    def __init__(self, *config, tls=None, password=None, replica_of=None, folder=None):
        super().__init__(folder)
        if replica_of:
            config = (*config, f"replicaof 127.0.0.1 {replica_of.port}")
        node = RedisNode(self.folder, config, tls=tls, password=password)
        self.nodes = [node]
        self.port, self.address, self.url = node.port, node.address, node.url
        self.client, self.command = node.client, node.command

    def settle(self):
        _await_replication(self.nodes)


class RedisSentinel(Server):
    """A primary and its replicas (`servers`), watched by `sentinels` under the name `SERVICE`."""

    SERVICE = "rescind"

    def __init__(self, *config, replicas=1, sentinels=1, tls=None, password=None):
        super().__init__()
        first = RedisNode(self.folder, config, tls=tls, password=password)
        follow = (*config, f"replicaof 127.0.0.1 {first.port}")
        self.servers = [first] + [RedisNode(self.folder, follow, tls=tls, password=password) for _ in range(replicas)]
        watch = [
            f"sentinel monitor {self.SERVICE} 127.0.0.1 {first.port} {sentinels // 2 + 1}",
            f"sentinel down-after-milliseconds {self.SERVICE} 2000",
            f"sentinel failover-timeout {self.SERVICE} 5000",
            *([f"sentinel auth-pass {self.SERVICE} {password}"] if password else []),
        ]
        self.sentinels = [RedisNode(self.folder, watch, tls=tls, sentinel=True) for _ in range(sentinels)]
        self.nodes = self.servers + self.sentinels

    @property
    def primary(self):
        """The server that the sentinels name as primary at present."""
        sentinel = next(node for node in self.sentinels if node.running)
        _, port = sentinel.command("SENTINEL", "get-master-addr-by-name", self.SERVICE)
        return next(node for node in self.servers if node.port == int(port))

    def fail_over(self):
        """Kills the primary, and returns the replica that takes its place."""
        old = self.primary
        old.kill()
        eventually(lambda: self.primary is not old, "Sentinel to promote a replica")
        return self.primary

    def losing_writes(self):
        """Kills the primary at the end of the block, whose writes no replica has."""
        primary = self.primary
        return primary.dying_alone([node for node in self.servers if node is not primary])

    def start(self, **options):
        # A sentinel looks for replicas when it starts, and then only every ten seconds.
        primary = self.primary if any(node.running for node in self.sentinels) else None
        for node in self.servers:
            if not node.running:
                node.start()
                # Sentinel would take its time to tell a former primary.
                if primary not in (None, node):
                    node.command("REPLICAOF", "127.0.0.1", primary.port)
        _await_replication(self.servers)
        return super().start(**options)

    def settle(self):
        """Waits until a failover is possible: each sentinel knows its peers and sees the replicas in sync."""
        servers = sum(node.running for node in self.servers)

        def informed(sentinel):
            with sentinel.client() as client:
                replicas = client.sentinel_slaves(self.SERVICE)
                peers = client.sentinel_sentinels(self.SERVICE)
            healthy = [it for it in replicas if it["flags"] == "slave" and it["master-link-status"] == "ok"]
            return len(healthy) == servers - 1 and len(peers) == len(self.sentinels) - 1

        eventually(lambda: all(informed(it) for it in self.sentinels if it.running), "Sentinel to know every node")


class RedisCluster(Server):
    """The first `shards` of `nodes` start as primaries, each with `replicas` replicas among the rest."""

    def __init__(self, *config, shards=3, replicas=0, tls=None, password=None):
        super().__init__()
        self._shards = shards
        self._bus_ports = [free_port() for _ in range(shards * (1 + replicas))]
        self._formed = False
        for bus in self._bus_ports:
            lines = ["cluster-enabled yes", f"cluster-port {bus}", "cluster-node-timeout 2000"]
            # A replica takes over however long it has been cut off.
            lines += ["cluster-replica-validity-factor 0", *config]
            self.nodes.append(RedisNode(self.folder, lines, tls=tls, password=password))
        self.urls = [node.url for node in self.nodes]

    @property
    def primaries(self):
        return [node for node in self.nodes if node.is_primary]

    def settle(self):
        if not self._formed:
            self._form()
        running = [node for node in self.nodes if node.running]
        _await_replication(running)
        eventually(lambda: all("cluster_state:ok" in it.command("CLUSTER", "INFO") for it in running), "the cluster")

    def _form(self):
        primaries = self.nodes[: self._shards]
        for number, node in enumerate(primaries):
            first, end = (SLOTS * n // self._shards for n in (number, number + 1))
            node.command("CLUSTER", "ADDSLOTSRANGE", first, end - 1)
            node.command("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for number, node in enumerate(self.nodes):
            for other, bus in zip(self.nodes[:number], self._bus_ports, strict=False):
                node.command("CLUSTER", "MEET", "127.0.0.1", other.port, bus)
        for number, node in enumerate(self.nodes[self._shards :]):
            words = ("CLUSTER", "REPLICATE", primaries[number % self._shards].command("CLUSTER", "MYID"))
            eventually(lambda n=node, w=words: n.command(*w), "a replica to join", ignore=(redis.ResponseError,))
        replicas = len(self.nodes) - self._shards
        eventually(
            lambda: all(it.command("CLUSTER", "NODES").count("slave") == replicas for it in self.nodes),
            "every node to know the replicas",
        )
        self._formed = True


def _await_replication(nodes):
    eventually(lambda: all(node.in_sync for node in nodes), "replicas to be in sync", ignore=(redis.RedisError,))
