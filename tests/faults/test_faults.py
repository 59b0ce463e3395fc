"""The short form of the fault test, and proof that it can fail."""

import hashlib
import os

from kit import Redis

from .checker import violations
from .nemesis import FAULTS, Nemesis
from .report import report
from .system import running_system
from .workload import Workload

SEED = int(os.environ.get("FAULTS_SEED", "1"))
#: Kafka gives up on a broker after 3 s, not 9.
IMPATIENT = {"broker.session.timeout.ms": 3000, "broker.heartbeat.interval.ms": 500}


def test_no_fault_loses_a_revocation(tmp_path):
    with running_system(tmp_path, kafka_settings=IMPATIENT) as system:
        ingests = system.nodes("ingest")
        with Workload(system.provider, ingests, system.gates, seed=SEED, push_rate=40, check_rate=50) as workload:
            nemesis = Nemesis(system, workload, SEED)
            nemesis.storms()
            nemesis.working_day()
        workload.check_everything()

    found = violations(workload.history)
    print(f"Seed {SEED}. Logs are in {tmp_path}\n{report(workload.history, nemesis.blows, found)}")
    assert not found
    assert {blow.name for blow in nemesis.blows} == FAULTS.keys()


def test_one_entry_deleted_behind_the_checkpoint_is_found(deploy, provider):
    with Redis() as redis, redis.client() as client:
        node = deploy(blocklist=redis).node("gate")
        gates = [("gate", node, "default")]
        with Workload(provider, [node], gates, seed=SEED, push_rate=50, check_rate=50) as workload:
            workload.await_recovery()
        workload.check_everything()
        assert not violations(workload.history)

        # Under this key lies the first event's only entry.
        key = hashlib.sha256(f"{provider.iss}\nuser\nuser-0".encode()).hexdigest()[:28]
        assert sum(client.hdel(shard, key) for shard in client.scan_iter()) == 1
        workload.check_everything()

    assert {(it.rule, it.token) for it in violations(workload.history)} == {("lost", 0), ("readmitted", 0)}
