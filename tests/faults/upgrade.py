"""Release 39681ca beside this one, through an upgrade and a rollback under load. `tests/faults/upgrade` starts it."""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from kit import Authority, Deployment, Process, Provider, Redis, rescind_binary
from kit.acls import GuardedKafka

from .checker import violations
from .history import UNDECIDED
from .workload import PUSH_SECRET, Workload

ROLES = ("ingest", "processor", "projector", "gate")


def main():
    parser = argparse.ArgumentParser("tests/faults/upgrade", description="Upgrades and rolls back under load.")
    parser.add_argument("released", type=Path, help="the binary of the release")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="fixes the order of the restarts")
    parser.add_argument("--rate", type=int, default=200, help="pushes a second")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="rescind-upgrade-"))
    print(f"Seed {options.seed}. Logs are in {folder}", flush=True)

    # Every check is on a sensitive route, so that a pipeline which stands still shows as an outage.
    config = {
        "journal": {"partitions": 3},
        "transmitters": {"idp": {"authorization": f"Bearer {PUSH_SECRET}"}},
        "blocklists": {"memory": {"kind": "memory"}},
        "gate": {"routes": [{"path": "/", "sensitive": True}]},
    }
    with (
        Provider("EdDSA") as provider,
        GuardedKafka(Authority(folder)) as kafka,
        Redis() as redis,
        Deployment(folder, provider, config, journal=kafka, blocklist=redis) as rescind,
    ):
        gates = start_released(rescind, kafka, options.released)
        ingests = [node for node in rescind.nodes if "ingest" in node.roles]
        chance, restarts = random.Random(options.seed), []
        with Workload(provider, ingests, gates, seed=options.seed, push_rate=options.rate, check_rate=200) as workload:
            for binary in (rescind_binary(), options.released, rescind_binary()):
                for node in chance.sample(rescind.nodes, len(rescind.nodes)):
                    restarts.append(replace(node, binary))
                    workload.await_recovery()
        workload.check_everything()
        rescind.cli("reconcile", "--check")
        rescind.cli("audit", "--verify")

    history, nodes = workload.history, {name: node for name, node, _ in gates}
    found = violations(history)
    outages = [
        check
        for check in history.checks
        if check.verdict == UNDECIDED and not any(it.concerns(nodes[check.gate], check) for it in restarts)
    ]
    print(f"{len(restarts)} restarts, {workload.acknowledged} acknowledged events, {len(history.checks)} checks")
    print(f"{len(found)} violations, and {len(outages)} checks that a ready gate left undecided")
    for wrong in [*found[:10], *outages[:10]]:
        print(wrong)
    return bool(found or outages)


def start_released(rescind, kafka, binary):
    """Two of each role on the topics that the release makes, each with the rights that it asked for."""
    subprocess.run([binary, "topics", "--config", rescind.config_file], check=True, stdout=subprocess.DEVNULL)
    kafka.grant_released_rights(rescind.prefix)
    for role in ROLES[:3] * 2:
        rescind.start(role, wait=False, binary=binary, env=kafka.login(role))
    gates = []
    for name, blocklist in {"redis-1": "default", "redis-2": "default", "memory": "memory"}.items():
        env = kafka.login("gate") | {"RESCIND_GATE__BLOCKLIST": blocklist}
        gates.append((name, rescind.start("gate", wait=False, binary=binary, env=env), blocklist))
    for node in rescind.nodes:
        node.wait_ready()
    return gates


class Restart(NamedTuple):
    node: Process
    began: float
    ended: float

    def concerns(self, gate, check):
        return gate is self.node and check.ended >= self.began and check.began <= self.ended


def replace(node, binary):
    began = time.monotonic()
    assert node.terminate() == 0
    node.argv[0] = str(binary)
    node.start()
    print(f"{node.log_file.stem} runs {binary}, after {time.monotonic() - began:.1f} s", flush=True)
    return Restart(node, began, time.monotonic())


sys.exit(main())
