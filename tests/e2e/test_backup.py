"""`rescind export` and `rescind import`, between either kind of journal."""

import gzip
import json
import subprocess
import time

import pytest

from kit import Redis, eventually, rescind_binary
from kit.operating import DISABLED, OPERATOR, UNAVAILABLE, faults, push_unprocessed, stop
from kit.process import environment
from kit.topics import Topics

USERS = ["disabled", "ended", "undone", "leaver-0", "leaver-49", "bystander"]
VERDICTS = [DISABLED, "subject_revoked", "permit", DISABLED, DISABLED, "permit"]


def live_a_little(rescind, provider):
    repeated = provider.event("account-disabled", "disabled")
    rescind.enforce(repeated, repeated, provider.event("session-revoked", "ended"))
    [mistake] = rescind.cli_json("revoke", "--user", "undone", "--hold", "--reason", "a test")
    # These arrive in one millisecond.
    (rescind.folder / "leavers.txt").write_text("user\n" + "".join(f"leaver-{number}\n" for number in range(50)))
    rescind.cli("revoke", "--file", "leavers.txt", "--hold", "--reason", "a test")
    rescind.cli("release", "--undo", mistake["id"], "--reason", "a test", "--wait")
    assert rescind.verdicts(provider, *USERS) == VERDICTS


def past(rescind):
    return rescind.cli_json("audit"), rescind.cli_json("audit", "--verify"), rescind.cli_json("holds")


def test_from_a_trial_to_kafka_to_other_partitions_and_back(deploy, provider, web):
    url = web.route("POST", "/hook", lambda _: {})
    hook = {"actions": {"app": {"kind": "webhook", "url": url + "?user={user}"}}}
    with Redis() as redis:
        rescind = deploy(OPERATOR | hook, blocklist=redis)
        live_a_little(rescind, provider)
        eventually(lambda: len(web.requests) == 53)
        expected = past(rescind)

        for number, (journal, partitions) in enumerate([("kafka", 4), ("kafka", 1), ("embedded", None)]):
            file = rescind.folder / ("backup.jsonl.gz" if number else "backup.jsonl")
            rescind.cli("export", file)
            assert file.stat().st_mode & 0o077 == 0
            stop(rescind)
            settings = OPERATOR | hook | {"journal": {"partitions": partitions}}
            rescind = deploy(settings, journal=journal, blocklist=rescind.config["blocklist"], start=False)
            assert "Imported 55 messages" in rescind.cli("import", file).stdout
            assert past(rescind) == expected
            assert rescind.start().verdicts(provider, *USERS) == VERDICTS
            assert not faults(rescind)

        redis.command("FLUSHALL")
        rescind.enforce(provider.event("account-disabled", "new"))
        assert rescind.verdicts(provider, *USERS) == VERDICTS
        eventually(lambda: len(web.requests) > 53)
        stop(rescind)
        assert len(web.requests) == 54, "no action fires again"


def test_what_was_unprocessed_or_waiting_is_enforced_after_the_import(deploy, provider):
    secured = {"transmitters": {"idp": {"authorization": "Bearer a-secret"}}}
    source = deploy(secured | {"journal": {"partitions": 1}}, journal="kafka")
    Topics(source).write("received", b"\xff junk")
    with provider.outage():
        provider.rotate()
        assert source.push(provider.event("account-disabled", "waiting"), bearer="a-secret").status == 202
        eventually(lambda: "waiting" in [entry["outcome"] for entry in source.cli_json("audit")])
        stop(source)
    source.configure({"transmitters": {"idp": {"authorization": None}}})
    push_unprocessed(source, provider.event("account-disabled", "unprocessed"))

    target = deploy(start=False)
    target.cli("import", "-", stdin=source.cli("export", "-").stdout)
    target.start().sync()
    assert target.verdicts(provider, "waiting", "unprocessed", "bystander") == [DISABLED, DISABLED, "permit"]
    assert sorted(entry["outcome"] for entry in target.cli_json("audit")) == ["applied", "applied", "rejected"]
    target.cli("audit", "--verify")


def test_a_file_that_is_not_whole_leaves_no_trace(deploy, provider):
    source, target = deploy(), deploy(start=False)
    source.enforce(provider.event("account-disabled", "jane"))
    whole = source.cli("export", "-").stdout.encode()
    lines = whole.splitlines(keepends=True)
    files = {
        "is cut off": [b"".join(lines[:-1]), whole[:-200], gzip.compress(whole)[:-20]],
        "checksum does not match": [whole.replace(b"jane", b"john"), b"".join(lines[:1] + lines[2:])],
        "not a file that `rescind export` wrote": [b"", b"user\njane\n"],
    }
    for words, contents in files.items():
        for content in contents:
            (target.folder / "file").write_bytes(content)
            assert words in target.cli("import", "file", expect=1).stderr
    assert not (target.folder / "data").exists()


def test_an_export_replaces_only_an_earlier_one(deploy, provider):
    source, unmounted = deploy(), deploy()
    source.enforce(provider.event("account-disabled", "jane"))
    for slip in ("data/journal.sqlite", "rescind.toml"):
        assert "is no earlier export" in source.cli("export", slip, expect=1).stderr
    backup, link = source.folder / "backup.GZ", source.folder / "latest"
    source.cli("export", backup)
    link.symlink_to(backup)
    source.enforce(provider.event("account-disabled", "john"))
    source.cli("export", link)
    assert "the backup of another journal" in unmounted.cli("export", backup, expect=1).stderr
    assert b"john" in gzip.decompress(backup.read_bytes())


def test_only_an_empty_journal_without_a_processor_is_filled(deploy, provider):
    source, target = deploy(), deploy()
    source.enforce(provider.event("account-disabled", "jane"))
    file = source.folder / "backup"
    source.cli("export", file)
    assert "is not empty" in source.cli("import", file, expect=1).stderr
    assert "a processor runs on this journal" in target.cli("import", file, expect=1).stderr

    stop(target)
    target.cli("import", file)
    assert "has this file already" in target.cli("import", file).stdout
    assert target.start().verdicts(provider, "jane") == [DISABLED]
    assert len(target.cli_json("audit")) == 1


@pytest.mark.parametrize("journal", ["embedded", "kafka"])
def test_an_interrupted_import_admits_nobody_and_can_be_run_again(deploy, provider, journal):
    source = deploy(OPERATOR)
    (source.folder / "leavers.txt").write_text("user\n" + "".join(f"user-{number}\n" for number in range(6000)))
    source.cli("revoke", "--file", "leavers.txt", "--hold", "--reason", "a test", "--wait")
    file = source.folder / "backup"
    source.cli("export", file)

    target = deploy(OPERATOR, journal=journal, start=False)
    command = [rescind_binary(), "import", file, "--config", target.config_file]
    with subprocess.Popen(command, env=environment({})) as importing:
        # Once it has read half of the file for the second time.
        eventually(lambda: _bytes_read(importing.pid) > file.stat().st_size * 1.5, pause=0.005)
        importing.kill()
    node = target.start(wait=False)
    node.await_trouble("run `rescind import` again")
    assert node.verdicts(provider, "user-5999") == [UNAVAILABLE]
    assert "an import has not finished: run `rescind import` again" in faults(target)
    stop(target)

    [summary] = target.cli_json("import", file)
    assert 0 < summary["already_there"] < sum(summary["entries"].values())
    assert past(target) == past(source)
    assert target.start().verdicts(provider, "user-0", "user-5999", "bystander") == [DISABLED, DISABLED, "permit"]


def test_a_backup_of_a_journal_that_has_lost_holds_does_not_hide_that(deploy, provider):
    source = deploy({"journal": {"partitions": 1}}, journal="kafka")
    source.enforce(provider.event("account-disabled", "jane"))
    stop(source)
    for topic in ("received", "outcomes", "holds"):
        Topics(source).truncate(topic)
    exported = source.cli("export", "-", "--json")
    assert json.loads(exported.stderr)["losses"]

    target = deploy(start=False)
    target.cli("import", "-", stdin=exported.stdout)
    target.start(wait=False).await_trouble("`holds` had lost its first entries")


def test_a_slow_export_to_a_pipe_leaves_its_json_summary_alone_on_standard_error(deploy):
    source = deploy(OPERATOR)
    (source.folder / "leavers.txt").write_text("user\n" + "".join(f"user-{number}\n" for number in range(300)))
    source.cli("revoke", "--file", "leavers.txt", "--reason", "a test", "--wait")
    command = [rescind_binary(), "export", "-", "--json", "--config", source.config_file]
    with subprocess.Popen(command, env=environment({}), stdout=subprocess.PIPE, stderr=subprocess.PIPE) as exporting:
        # A full pipe holds it up for longer than it takes for progress to be shown.
        exporting.stdout.read(1)
        time.sleep(1)
        _, summary = exporting.communicate()
    assert json.loads(summary)["entries"]["received"] == 300


def _bytes_read(pid):
    with open(f"/proc/{pid}/io") as counters:
        return int(counters.readline().split()[1])
