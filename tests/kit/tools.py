"""Finds the tools that `tests/servers` installs."""

import functools
import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ADDRESS_VARIABLES = {"kafka": "KAFKA_BROKERS", "redis": "REDIS_URL", "hazelcast": "HAZELCAST_MEMBERS"}


def _servers(*arguments):
    done = subprocess.run([ROOT / "tests/servers", *arguments], stdout=subprocess.PIPE, text=True, check=True)
    return dict(line.split("=", 1) for line in done.stdout.splitlines())


@functools.cache
def installed(name):
    """Installs a tool if it is missing and says where it is: `installed("nginx")["NGINX"]`."""
    return _servers("install", name)


@functools.cache
def shared_address(name):
    """The address of a shared server: from the environment, or else from `tests/servers up`."""
    variable = ADDRESS_VARIABLES[name]
    return os.environ.get(variable) or _servers("up", name)[variable]


def rescind_binary():
    target = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
    binary = Path(os.environ.get("RESCIND_BINARY") or target / "debug/rescind").resolve()
    if not binary.is_file():
        raise FileNotFoundError(f"{binary} is missing: run `cargo build`, or set RESCIND_BINARY")
    return binary
