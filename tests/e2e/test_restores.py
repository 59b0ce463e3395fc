"""Snapshots, backups, missing volumes, wrong clocks and full disks."""

import resource
import shutil
import sqlite3
from contextlib import closing

import pytest

from kit import Redis, eventually, now
from kit.clock import Clock
from kit.operating import DISABLED, OPERATOR, UNAVAILABLE, faults, never_permits, push_unprocessed, stop
from kit.topics import DAY, NAMES, Topics


@pytest.mark.parametrize("gate_was", ["restarted", "frozen"])
def test_a_host_reboots_onto_an_old_snapshot(deploy, provider, gate_was):
    with Redis() as redis:
        rescind = deploy(blocklist=redis, start=False)
        rescind.start("ingest", "processor")
        projector, gate = rescind.start("projector"), rescind.start("gate")
        redis.command("SAVE")
        gate.freeze()
        assert rescind.push(provider.event("account-disabled", "jane")).status == 202
        projector.sync()
        projector.kill()
        redis.restart()
        if gate_was == "restarted":
            gate.restart(wait=False)
        gate.resume()

        never_permits(gate, provider.token("jane"), until=UNAVAILABLE)
        gate.await_trouble("until a projector confirms it")
        assert gate.verdicts(provider, "jane") == [UNAVAILABLE]
        projector.start()
        never_permits(gate, provider.token("jane"), until=DISABLED)
        eventually(lambda: gate.verdicts(provider, "bystander") == ["permit"])


def test_a_new_journal_does_not_take_over_a_blocklist_that_has_more(deploy, provider):
    with Redis() as redis:
        rescind = deploy(blocklist=redis)
        rescind.enforce(provider.event("account-disabled", "jane"))
        stop(rescind)
        volume = (rescind.folder / "data").rename(rescind.folder / "unmounted")

        node = rescind.start(wait=False)
        assert "rescind import" in node.await_trouble("this one lacks 1 of its entries")
        assert any("rescind reconcile --accept" in fault for fault in faults(rescind))
        assert "was not compared: the blocklist was built from" in rescind.cli("reconcile", expect=1).stdout
        redis.restart()
        eventually(lambda: redis.command("DBSIZE") == 32)
        node.await_trouble("this one lacks 1 of its entries")
        assert node.verdicts(provider, "jane") == [UNAVAILABLE]

        stop(rescind)
        shutil.rmtree(rescind.folder / "data")
        volume.rename(rescind.folder / "data")
        assert rescind.start().verdicts(provider, "jane", "bystander") == [DISABLED, "permit"]


@pytest.mark.parametrize("accident", ["another prefix", "all topics made again"])
def test_a_new_journal_takes_a_blocklist_over_when_it_is_told_to(deploy, provider, accident):
    rescind = deploy({"journal": {"partitions": 1}}, journal="kafka", blocklist="redis")
    rescind.enforce(provider.event("account-disabled", "jane"))
    stop(rescind)
    if accident == "another prefix":
        rescind.configure({"journal": {"prefix": f"{rescind.prefix}-2"}})
    else:
        stopped_at = now()
        for topic in NAMES:
            Topics(rescind).delete(topic)
        eventually(lambda: now() > stopped_at + 3)

    node = rescind.start(wait=False)
    node.await_trouble("was built from another journal")
    assert node.push(provider.event("account-disabled", "john")).status == 202
    node.await_trouble("rescind reconcile --accept")
    assert "Given up: what only the journal" in rescind.cli("reconcile", "--accept").stdout
    node.sync()
    assert node.verdicts(provider, "jane", "john", "bystander") == [DISABLED, DISABLED, "permit"]


def test_a_restored_journal_grows_past_the_checkpoint_before_the_projector_starts(deploy, provider):
    rescind = deploy(blocklist="redis")
    rescind.enforce(provider.event("account-disabled", "before"))
    data, backup = rescind.folder / "data", rescind.folder / "backup.sqlite"
    with closing(sqlite3.connect(data / "journal.sqlite")) as journal:
        journal.execute("VACUUM INTO ?", [str(backup)])
    rescind.enforce(*(provider.event("account-disabled", f"lost-{number}") for number in range(2)))
    stop(rescind)
    shutil.rmtree(data)
    data.mkdir()
    backup.rename(data / "journal.sqlite")

    rescind.start("ingest", "processor")
    users = [f"after-{number}" for number in range(4)]
    for user in users:
        assert rescind.push(provider.event("account-disabled", user)).status == 202
    eventually(lambda: [entry["outcome"] for entry in rescind.cli_json("audit")] == ["applied"] * 5)
    rescind.start("projector", "gate").sync()
    assert rescind.verdicts(provider, "before", *users, "bystander") == [*[DISABLED] * 5, "permit"]
    assert "that the journal lacks, and a rebuild would lose: 2" in rescind.cli("doctor").stdout
    rescind.cli("reconcile", "--check", expect=1)


@pytest.mark.parametrize(
    "accident",
    ["DELETE FROM holds", "DELETE FROM commits", "UPDATE commits SET next = (SELECT count(*) FROM received)"],
)
def test_the_embedded_journal_mends_itself_too(deploy, provider, accident):
    rescind = deploy()
    rescind.enforce(provider.event("account-disabled", "jane"))
    push_unprocessed(rescind, provider.event("account-disabled", "john"))
    with closing(sqlite3.connect(rescind.folder / "data/journal.sqlite")) as journal, journal:
        journal.execute(accident)
    assert rescind.start().verdicts(provider, "jane", "john", "bystander") == [DISABLED, DISABLED, "permit"]


def test_a_hold_that_was_deleted_from_the_middle_of_its_table_is_written_again(deploy, provider):
    rescind = deploy()
    rescind.enforce(*(provider.event("account-disabled", user) for user in "abc"))
    stop(rescind)
    with closing(sqlite3.connect(rescind.folder / "data/journal.sqlite")) as journal, journal:
        journal.execute("DELETE FROM holds WHERE position = 1")
    assert rescind.start().verdicts(provider, *"abc") == [DISABLED] * 3


def test_nothing_is_acknowledged_into_a_file_that_was_removed(deploy, provider):
    rescind = deploy()
    shutil.rmtree(rescind.folder / "data")
    assert rescind.push(provider.event("account-disabled", "jane")).status == 503
    rescind.await_trouble("was removed or replaced while in use")


def test_a_row_that_was_deleted_before_it_was_processed_is_a_loss(deploy, provider):
    rescind = deploy()
    push_unprocessed(rescind, provider.event("account-disabled", "jane"), provider.event("account-disabled", "john"))
    with closing(sqlite3.connect(rescind.folder / "data/journal.sqlite")) as journal, journal:
        journal.execute("DELETE FROM received WHERE position = 0")
    rescind.start(wait=False).await_trouble("before they were processed")


def test_an_ingest_whose_clock_lags_loses_nothing_to_an_undo(deploy, provider, tmp_path):
    rescind = deploy(OPERATOR, journal="kafka")
    lagging = rescind.start("ingest", env=Clock(tmp_path, -30).env)
    [mistake] = rescind.cli_json("revoke", "--user", "jane", "--hold", "--reason", "a test", "--wait")
    rescind.cli("release", "--undo", mistake["id"], "--reason", "a test", "--wait")
    assert rescind.verdicts(provider, "jane") == ["permit"]

    recent = provider.token("john", iat=now())
    assert lagging.push(provider.event("account-disabled", "jane")).status == 202
    rescind.cli("revoke", "--user", "john", "--reason", "a test", "--url", lagging.ingest.url)
    rescind.sync()
    assert (rescind.verdict(provider.token("jane")), rescind.verdict(recent)) == (DISABLED, "subject_revoked")


@pytest.mark.parametrize("ending", ["the clock is set right", "another projector takes over"])
def test_what_a_projector_swept_by_a_clock_that_ran_ahead_comes_back(deploy, provider, tmp_path, ending):
    with Redis() as redis, redis.client() as client:
        rescind, clock = deploy(blocklist=redis, start=False), Clock(tmp_path)
        rescind.start("ingest", "processor")
        projector, gate = rescind.start("projector", env=clock.env), rescind.start("gate")
        rescind.enforce(provider.event("session-revoked", "jane"))
        token = provider.token("jane")

        def is_swept():
            if gate.verdict(token) == "permit":
                pytest.fail("a revoked token got in")
            return sum(client.hlen(shard) for shard in client.scan_iter()) == 32

        clock.set(40 * DAY)
        eventually(is_swept)
        gate.await_trouble("dated in the future")
        if ending == "the clock is set right":
            clock.set(0)
        else:
            projector.kill()
            rescind.start("projector")
        never_permits(gate, token, until="subject_revoked")
        eventually(lambda: gate.verdicts(provider, "bystander") == ["permit"])


@pytest.mark.parametrize("blocklist", ["memory", "redis"])
def test_a_journal_that_cannot_grow_says_so_and_recovers(deploy, provider, blocklist):
    rescind = deploy(blocklist=blocklist)
    node = rescind.nodes[0]
    # A limit on the size of its files stands in for a full disk. Writing past it must only fail.
    node.argv = ["sh", "-c", 'trap "" XFSZ; exec "$@"', "sh", *node.argv]
    node.restart()
    full = (rescind.folder / "data/journal.sqlite-wal").stat().st_size
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (full, resource.RLIM_INFINITY))
    eventually(lambda: rescind.push(provider.event("account-disabled", "jane")).status == 503)
    assert "free some space" in node.await_trouble("it cannot be written")
    assert any("it cannot be written" in fault for fault in faults(rescind))

    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    node.wait_ready().enforce(provider.event("account-disabled", "john"))
    assert node.verdicts(provider, "john") == [DISABLED]
