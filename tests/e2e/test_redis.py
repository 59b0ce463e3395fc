"""Redis as it is run in production: with TLS, ACL users, and an eviction policy that must be checked."""

import pytest

from kit import Authority, Redis, RedisCluster, eventually

# The rights that docs/guides/set-up-storage.md lists.
USERS = (
    "user rescind-projector on >writer-secret ~test-* +info +hmget +hscan +hset +hdel +eval +evalsha",
    "user rescind-gate on >reader-secret ~test-* +info +hmget",
)


def login(user, password):
    return {"RESCIND_BLOCKLIST__USERNAME": user, "RESCIND_BLOCKLIST__PASSWORD": password}


def secure(redis, ca_file):
    return {"blocklist": {"url": f"rediss://{redis.address}", "tls": {"ca_file": ca_file}}}


def assert_locked_out(gate, provider, complaint):
    eventually(lambda: complaint in gate.log, f"the log to say {complaint}")
    eventually(lambda: gate.verdict(provider.token("jane")) == "blocklist_unavailable", ignore=(OSError,))
    assert gate.admin.get("/readyz").status == 503


def test_tls_with_an_acl_user_for_each_role(deploy, provider, authority):
    with Redis(*USERS, tls=authority.issue(), password="admin-secret") as redis:
        rescind = deploy(secure(redis, authority.ca_file), blocklist=redis, start=False)
        rescind.start("ingest", "processor", "projector", env=login("rescind-projector", "writer-secret"))
        rescind.start("gate", env=login("rescind-gate", "reader-secret"))

        rescind.enforce(provider.event("account-disabled", "jane"))
        assert [rescind.verdict(provider.token(user)) for user in ("jane", "john")] == ["account_disabled", "permit"]
        assert redis.command("ACL", "LOG") == []

        intruder = rescind.start("gate", wait=False, env=login("rescind-gate", "mistaken-secret"))
        assert_locked_out(intruder, provider, "WRONGPASS")
        assert not any("-secret" in node.log for node in rescind.nodes)


@pytest.mark.parametrize("flaw", ["another authority", "another host", "expired"])
def test_a_wrong_certificate_is_refused(deploy, provider, authority, tmp_path, flaw):
    with Redis(tls=authority.issue()) as redis:
        certificate = {
            "another authority": Authority(tmp_path).issue(),
            "another host": authority.issue(hosts=["redis.example.com"]),
            "expired": authority.issue(expired=True),
        }[flaw]
        redis.command(
            "CONFIG", "SET", "tls-cert-file", str(certificate.cert_file), "tls-key-file", str(certificate.key_file)
        )
        rescind = deploy(secure(redis, authority.ca_file), blocklist=redis, start=False)
        assert_locked_out(rescind.start(wait=False), provider, "certificate")


@pytest.mark.parametrize("config", [(), ('rename-command CONFIG ""',)], ids=["with CONFIG", "without CONFIG"])
def test_an_evicting_redis_stops_the_start_unless_it_is_allowed(deploy, provider, config):
    with Redis("maxmemory-policy allkeys-lru", *config) as redis:
        rescind = deploy(blocklist=redis, start=False)
        complaint = rescind.cli("run", expect=1).stderr
        assert all(words in complaint for words in ("allkeys-lru", "noeviction", "allow_eviction"))

        rescind.configure({"blocklist": {"allow_eviction": True}})
        assert rescind.start().verdict(provider.token("jane")) == "permit"


def test_a_full_redis_that_evicts_only_expiring_keys_keeps_the_blocklist(deploy, provider):
    with Redis("maxmemory-policy volatile-lru", "maxmemory 4mb") as redis, redis.client() as client:
        rescind = deploy(blocklist=redis)
        rescind.enforce(provider.event("account-disabled", "jane"), provider.event("session-revoked", "john"))
        for number in range(400):
            client.set(f"another-application:{number}", "x" * 20_000, ex=600)
        assert client.info("stats")["evicted_keys"] > 0
        assert rescind.verdicts(provider, "jane", "john", "joe") == ["account_disabled", "subject_revoked", "permit"]
        rescind.cli("doctor")


def test_one_evicting_primary_of_a_cluster_is_named(deploy):
    with RedisCluster() as cluster:
        cluster.nodes[2].command("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
        assert cluster.nodes[2].address in deploy(blocklist=cluster, start=False).cli("run", expect=1).stderr


def test_a_full_redis_delays_events_and_loses_none(deploy, provider):
    with Redis() as redis:
        rescind = deploy(blocklist=redis)
        redis.command("CONFIG", "SET", "maxmemory", "1")
        assert rescind.push(provider.event("account-disabled", "jane")).status == 202
        eventually(lambda: "maxmemory" in rescind.nodes[0].log)

        redis.command("CONFIG", "SET", "maxmemory", "0")
        rescind.sync()
        assert rescind.verdict(provider.token("jane")) == "account_disabled"
