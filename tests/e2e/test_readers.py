"""The examples that read a blocklist themselves: against the test vectors, and against what Rescind writes."""

import json
import os
import runpy
import subprocess
from types import SimpleNamespace

import pytest
from redis import Redis as RedisClient

from kit import ROOT, Hazelcast, Redis, decode_jwt, eventually, fresh, installed, now, subjects
from kit.servers.server import LIGHT_JVM

VECTORS = json.loads((ROOT / "schemas/vectors/blocklist-v1.json").read_text("utf-8"))
ISSUER = VECTORS["issuer"]
reader = SimpleNamespace(**runpy.run_path(ROOT / "examples/python-reader/blocklist.py"))


def test_python_derives_keys_and_fingerprints():
    for case in VECTORS["keys"]:
        assert reader.key(ISSUER, case["kind"], case["id"]) == case["key"]
        assert reader.shard(case["key"]) == case["shard"]
    for case in VECTORS["fingerprints"]:
        assert reader.fingerprint(case["token"]) == case["id"]


@pytest.mark.parametrize("case", VECTORS["verdicts"], ids=lambda case: case["name"])
def test_python_gives_the_verdict(redis, case):
    prefix = fresh("vectors")
    shards = [f"{prefix}:v1:{{{number}}}" for number in range(32)]
    with RedisClient.from_url(redis) as client:
        writes = client.pipeline()
        for shard in shards if case["checkpoint"] else []:
            writes.hset(shard, "checkpoint", json.dumps(case["checkpoint"]))
        for entry in case["entries"]:
            writes.hset(shards[reader.shard(entry["key"])], entry["key"], json.dumps(entry["record"]))
        writes.execute()
        blocklist = reader.Blocklist(client, ISSUER, prefix, max_staleness=VECTORS["max_staleness_ms"] / 1000)
        verdict = blocklist.verdict(case["claims"], case.get("token"), now=VECTORS["now_ms"] / 1000)
        client.delete(*shards)
    assert verdict == case["verdict"]


def test_python_follows_an_issuers_spellings_and_backdating(deploy, provider, redis):
    spellings = {"aliases": ["https://login.example.com"], "ignore_case": ["user"], "exact_prefixes": ["00u"]}
    rescind = deploy({"issuers": {"corp": spellings | {"backdated_by": "5m"}}}, blocklist="redis")
    at = now() - 60
    rescind.enforce(*(provider.event("session-revoked", sub, at=at) for sub in ("JANE", "00uA", "half \ud83d")))
    # As a reader would that knows the issuer by its alias.
    ours = reader.Spellings(**spellings | {"aliases": [provider.iss]})
    with RedisClient.from_url(redis) as client:
        blocklist = reader.Blocklist(client, spellings["aliases"][0], rescind.prefix, spellings=ours, backdated_by=300)
        for sub, age, verdict in [
            ("Jane", 300, "subject_revoked"),
            ("Jane", 299, "permit"),
            ("00ua", 300, "permit"),
            ("half \ud83d", 300, "subject_revoked"),
        ]:
            token = provider.token(sub, iat=at - age)
            assert blocklist.verdict(decode_jwt(token)[1], token) == rescind.verdict(token) == verdict


def test_python_agrees_with_the_gate_and_fails_closed(deploy, provider):
    odd, mapping = 'a "b"/{c}\r\n', {"tenant": ["org.id"]}
    expected = {
        provider.token("bystander", sid="s-2", org={"id": "other"}): "permit",
        provider.token(odd): "subject_revoked",
        provider.token("a", sid="s-1"): "session_revoked",
        provider.token("b", email="Jane@example.com"): "account_disabled",
        provider.token("c", device_id="d-1"): "subject_revoked",
        provider.token("c", device_id="d-2"): "permit",
        provider.token("d"): "credential_reset_required",
        provider.token("e", org={"id": "acme"}): "subject_revoked",
        (nameless := provider.token("f", jti=None)): "token_revoked",
    }
    plain = {"format": "oauth_token", "token_type": "access_token", "token_identifier_alg": "plain", "token": nameless}
    with Redis() as redis, redis.nodes[0].client() as client:
        rescind = deploy({"issuers": {"corp": {"claims": mapping}}}, blocklist=redis)
        rescind.enforce(
            provider.event("session-revoked", odd),
            provider.event("session-revoked", subjects.compound(session="s-1")),
            provider.event("account-disabled", subjects.email("jane@EXAMPLE.com")),
            provider.event("session-revoked", subjects.compound(user=provider.user("c"), device="d-1")),
            provider.event("credential-compromise", "d", credential_type="password"),
            provider.event("session-revoked", subjects.compound(tenant="acme")),
            provider.event("token-revoked", plain),
            provider.event("risk-level-change", "bystander", current_level="HIGH"),
        )

        def verdict(token, **options):
            blocklist = reader.Blocklist(client, provider.iss, rescind.prefix, mapping, **options)
            return blocklist.verdict(decode_jwt(token)[1], token)

        for token, reason in expected.items():
            assert (verdict(token), rescind.verdict(token)) == (reason, reason), decode_jwt(token)

        opaque = "mF_9B5f-41JqM"
        rescind.enforce(provider.event("token-revoked", plain | {"token": opaque}))
        blocklist = reader.Blocklist(client, provider.iss, rescind.prefix)
        assert blocklist.verdict({"jti": "its-own", "iat": None, "nbf": now()}, opaque) == "token_revoked"

        bystander = next(iter(expected))
        rescind.node("projector").kill()
        eventually(lambda: verdict(bystander, max_staleness=0.2) == "blocklist_stale")
        client.flushall()
        assert verdict(bystander) == "blocklist_unavailable"
        redis.kill()
        assert verdict(bystander) == "blocklist_unavailable"


def test_java_reads_what_rescind_wrote_before_and_after_a_member_is_lost(deploy, provider):
    at, cases = now(), VECTORS["keys"]
    named = {
        "user": lambda it: subjects.compound(user=it),
        "email": subjects.email,
        "phone": subjects.phone,
        "token": lambda it: {"format": "jwt_id", "iss": ISSUER, "jti": it},
    } | {
        kind: lambda it, kind=kind: subjects.compound(**{kind: it})
        for kind in ("session", "device", "application", "group", "tenant")
    }
    # No event names a grant or a whole issuer, so those two keys stay without a record.
    fields = {kind: [["deny" if kind in ("session", "token") else "end", at]] for kind in named}
    facts = [(case["key"], fields.get(case["kind"])) for case in cases]

    def read(members):
        command = [
            *("java", *LIGHT_JVM, "-cp", installed("hazelcast")["HAZELCAST_CLASSPATH"]),
            *(ROOT / "examples/hazelcast-java/ReadBlocklist.java", ",".join(members), rescind.prefix, ISSUER),
            *(word for case in cases for word in (case["kind"], case["id"])),
        ]
        output = subprocess.check_output(command, env=os.environ | {"LC_ALL": "C.UTF-8"}, timeout=180)
        lines = [json.loads(line) for line in output.splitlines()]
        assert all(line["checkpoint"]["v"] == 1 and line["checkpoint"]["as_of"] >= at * 1000 for line in lines)
        return [(line["key"], line["record"] and [field[:2] for field in line["record"][2]]) for line in lines]

    with Hazelcast(2) as cluster:
        issuer = {"iss": ISSUER, "claims": {"tenant": "tid"}}
        config = {"issuers": {"corp": issuer}, "transmitters": {"idp": {"speaks_for": ["corp"]}}}
        rescind = deploy(config, blocklist=cluster)
        revoked = [named[case["kind"]](case["id"]) for case in cases if case["kind"] in named]
        rescind.enforce(*(provider.event("session-revoked", subject, at=at) for subject in revoked))
        # With the projector gone, what is read after the loss is the backups' and no rebuild's.
        assert rescind.node("projector").terminate() == 0
        assert read(cluster.members) == facts

        cluster.settle()
        cluster.nodes[0].kill()
        cluster.settle()
        assert read(cluster.members) == facts
