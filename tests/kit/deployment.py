"""Rescind itself: one configuration file, and any number of processes that run it."""

import json
import os
import subprocess
from pathlib import Path

import tomli_w

from .client import Client
from .keys import fresh
from .process import Process, environment, free_port
from .servers import Hazelcast, Kafka, Redis, RedisCluster, RedisSentinel
from .tools import rescind_binary, shared_address
from .waiting import eventually

ROLES = ("ingest", "processor", "projector", "gate")
LISTENERS = ("ingest", "gate", "admin")


class _Calls:
    """The everyday requests, made through the clients `ingest`, `gate` and `admin`."""

    def push(self, event, transmitter="idp", *, headers=None, **options):
        headers = {"Content-Type": "application/secevent+jwt"} | (headers or {})
        return self.ingest.post(f"/v1/events/{transmitter}", event, headers=headers, **options)

    def check(self, token, path="", **options):
        return self.gate.get(f"/v1/check{path}", bearer=token, **options)

    def verdict(self, token, path="", **options):
        """`permit`, or the gate's reason for refusing."""
        reply = self.check(token, path, **options)
        assert reply.status == 200 or reply.reason, f"the gate gave no verdict: {reply}"
        return "permit" if reply.status == 200 else reply.reason

    def verdicts(self, provider, *users):
        return [self.verdict(provider.token(user)) for user in users]

    def await_trouble(self, words):
        """Returns what `/readyz` says, once it has these words."""

        def says_so():
            reply = self.admin.get("/readyz")
            assert reply.status == 503
            assert words in reply.text
            return reply.text

        return eventually(says_so, f"/readyz to say {words!r}", ignore=(OSError,))

    def sync(self):
        """Returns once all that was acknowledged is enforced."""
        reply = self.admin.post("/v1/sync")
        assert reply.status == 204, f"/v1/sync answered {reply}"

    def enforce(self, *events, **options):
        """Pushes events, expects each to be accepted, and returns once they are enforced."""
        for event in events:
            reply = self.push(event, **options)
            assert reply.status == 202, f"the push was answered {reply}"
        self.sync()


class Node(Process, _Calls):
    """One `rescind run`, with ports of its own."""

    def __init__(self, argv, log, roles, addresses, env):
        listen = {f"RESCIND_{name.upper()}__LISTEN": address for name, address in addresses.items()}
        super().__init__(argv, log, env=listen | env, ready=lambda: self.admin.get("/readyz").status == 200)
        self.roles = roles
        self.addresses = addresses
        self.ingest, self.gate, self.admin = (Client(f"http://{addresses[name]}") for name in LISTENERS)

    def close(self):
        self.kill()
        for client in (self.ingest, self.gate, self.admin):
            client.close()


class Deployment(_Calls):
    """`provider` is the issuer `corp` and the transmitter `idp`; `config` is merged over that.

    `journal` is "embedded", "kafka" (the shared one) or a private `Kafka`.
    `blocklist` is "memory", "redis" or "hazelcast" (the shared ones), or a private Redis of any shape or `Hazelcast`.
    Either may also be its whole table, as a dict. Topics and keys get a fresh `prefix`.

    Requests go to the first running node that has the role; `sync` asks the one that `check` does.
    """

    def __init__(self, folder, provider, config=None, *, journal="embedded", blocklist="memory", env=None):
        self.folder = Path(folder)
        self.config_file = self.folder / "rescind.toml"
        self.prefix = fresh("test")
        self.env = env or {}
        self.nodes = []
        # The first node that needs a listener gets the one in the file, so its address is known before any start.
        self.addresses = {name: _free_address() for name in LISTENERS}
        self._unclaimed = dict(self.addresses)
        self.config = {name: {"listen": address} for name, address in self.addresses.items()} | {
            "journal": self._journal(journal),
            "blocklist": self._blocklist(blocklist),
            "issuers": {"corp": provider.as_issuer()},
            "transmitters": {"idp": provider.as_transmitter()},
        }
        # A busy machine must not pass for a dead cache.
        self.config["gate"]["timeout"] = "2s"
        self.configure(config or {})

    def configure(self, changes):
        """Merges tables into the file, at any depth; None removes a key. Nodes read it when they next start."""
        self.config = _merged(self.config, changes)
        self.config_file.write_text(tomli_w.dumps(self.config))

    def start(self, *roles, wait=True, env=None, binary=None):
        """Starts one process with the given roles, by default all four, and returns its `Node`."""
        argv = [binary or rescind_binary(), "run", *roles, "--config", self.config_file]
        log = self.folder / f"{len(self.nodes)}-{'-'.join(roles) or 'all'}.log"
        roles = roles or ROLES
        addresses = {
            name: (name in (*roles, "admin") and self._unclaimed.pop(name, None)) or _free_address()
            for name in LISTENERS
        }
        node = Node(argv, log, roles, addresses, self.env | (env or {}))
        self.nodes.append(node)
        return node.start(wait=wait)

    def start_apart(self, *roles):
        """Starts a process for each role named, by default the four, and returns them once all are ready."""
        nodes = [self.start(role, wait=False) for role in roles or ROLES]
        return [node.wait_ready() for node in nodes]

    def node(self, role):
        """The first running node that has a role."""
        found = [node for node in self.nodes if role in node.roles and node.running]
        if not found:
            raise ConnectionRefusedError(f"no {role} is running")
        return found[0]

    @property
    def ingest(self):
        return self.node("ingest").ingest

    @property
    def gate(self):
        return self.node("gate").gate

    @property
    def admin(self):
        return self.node("gate").admin

    def cli(self, *arguments, expect=0, stdin="", env=None, timeout=120):
        """Runs a subcommand with this configuration, and checks its exit code unless `expect` is None."""
        done = subprocess.run(
            [rescind_binary(), *map(str, arguments), "--config", self.config_file],
            input=stdin,
            capture_output=True,
            text=True,
            cwd=self.folder,
            env=environment(self.env | (env or {})),
            timeout=timeout,
            check=False,
        )
        assert expect in (None, done.returncode), f"{arguments} exited {done.returncode}\n{done.stdout}{done.stderr}"
        return done

    def cli_json(self, *arguments, **options):
        """Runs a subcommand with `--json`, and returns the list of values that it printed."""
        rest = self.cli(*arguments, "--json", **options).stdout
        values = []
        while rest := rest.lstrip():
            value, end = json.JSONDecoder().raw_decode(rest)
            values.append(value)
            rest = rest[end:]
        return values

    def report(self):
        """The configuration and the end of each log."""
        return "\n".join([self.config_file.read_text(), *(node.tail() for node in self.nodes)])

    def close(self):
        for node in self.nodes:
            node.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _journal(self, journal):
        match journal:
            case dict():
                return journal
            case "embedded":
                return {"kind": "embedded", "path": self.folder / "data"}
            case "kafka":
                brokers = shared_address("kafka")
            case Kafka():
                brokers = journal.brokers
            case _:
                raise ValueError(f"unknown journal {journal!r}")
        return {"kind": "kafka", "brokers": brokers, "prefix": self.prefix, "create_topics": True}

    def _blocklist(self, blocklist):
        match blocklist:
            case dict():
                return blocklist
            case "memory":
                return {"kind": "memory"}
            case "redis":
                table = {"kind": "redis", "url": shared_address("redis")}
            case Redis():
                table = {"kind": "redis", "url": blocklist.url}
            case RedisSentinel():
                sentinels = [node.url for node in blocklist.sentinels]
                table = {"kind": "redis", "sentinels": sentinels, "sentinel_service": blocklist.SERVICE}
            case RedisCluster():
                table = {"kind": "redis", "cluster_nodes": blocklist.urls}
            case "hazelcast":
                table = {"kind": "hazelcast", "members": shared_address("hazelcast").split(",")}
            case Hazelcast():
                table = {"kind": "hazelcast", "members": blocklist.members}
            case _:
                raise ValueError(f"unknown blocklist {blocklist!r}")
        return table | {"prefix": self.prefix}


def _free_address():
    return f"127.0.0.1:{free_port()}"


def _merged(base, changes):
    merged = {}
    for key, value in (base | changes).items():
        if isinstance(value, dict):
            below = base.get(key)
            merged[key] = _merged(below if isinstance(below, dict) else {}, value)
        elif value is not None:
            merged[key] = os.fspath(value) if isinstance(value, Path) else value
    return merged
