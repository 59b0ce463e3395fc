"""`tests/servers up` and `down`: servers that outlive the command, recorded under $TEST_SERVERS_DIR."""

import contextlib
import fcntl
import json
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .servers import Hazelcast, Kafka, Redis
from .tools import ADDRESS_VARIABLES
from .waiting import eventually

SERVERS = {
    "kafka": (Kafka, lambda kafka: kafka.brokers),
    "redis": (Redis, lambda redis: redis.url),
    "hazelcast": (Hazelcast, lambda hazelcast: ",".join(hazelcast.members)),
}


def started_at(pid):
    """When a live process started, which tells it from a later one that has the same pid."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None
    return None if state == "Z" else f"{boot} {fields[18]}"


@contextlib.contextmanager
def locked_folder(name):
    root = Path(os.environ["TEST_SERVERS_DIR"]).resolve()
    root.mkdir(parents=True, exist_ok=True)
    with open(root / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield root / name


def running(folder):
    """The record of the server in a folder, if it still runs."""
    with contextlib.suppress(FileNotFoundError):
        record = json.loads((folder / "server.json").read_text())
        if started_at(record["pid"]) == record["started_at"]:
            return record
    return None


def up(name):
    kind, address = SERVERS[name]
    with locked_folder(name) as folder:
        if record := running(folder):
            return record["line"]
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        server = kind(folder=folder)
        try:
            server.start(detach=True)
        except BaseException:
            server.kill()
            raise
        pid = server.nodes[0].pid
        record = {"pid": pid, "started_at": started_at(pid), "line": f"{ADDRESS_VARIABLES[name]}={address(server)}"}
        (folder / "server.json").write_text(json.dumps(record))
        return record["line"]


def down(name):
    with locked_folder(name) as folder:
        if record := running(folder):
            # The data is about to be deleted, so there is nothing to shut down cleanly.
            os.kill(record["pid"], signal.SIGKILL)
            eventually(lambda: not running(folder), f"{name} to exit")
        shutil.rmtree(folder, ignore_errors=True)


def main(verb, *names):
    if unknown := set(names) - SERVERS.keys():
        sys.exit(f"tests/servers: no server {', '.join(sorted(unknown))}; there are {', '.join(SERVERS)}")
    with ThreadPoolExecutor() as pool:
        for line in pool.map({"up": up, "down": down}[verb], names or SERVERS):
            if line:
                print(line)


if __name__ == "__main__":
    main(*sys.argv[1:])
