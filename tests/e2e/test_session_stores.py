"""A delivery to a session store has ended sessions, or says that it has not."""

import json

import pytest

from kit import Redis, eventually
from kit.health import Connector
from kit.operating import metric, stop
from kit.servers.spring_session import SpringSessions
from kit.subjects import compound

SPRING = {
    "user_index": (
        "spring:session:index:org.springframework.session.FindByIndexNameSessionRepository"
        ".PRINCIPAL_NAME_INDEX_NAME:{user}"
    ),
    "session_key": "spring:session:sessions:{id}",
}
PLAIN = {"user_index": "user:{user}", "session_key": "session:{id}"}


@pytest.fixture
def store():
    with Redis() as redis:
        yield redis


def connect(deploy, store, layout=PLAIN, **settings):
    rescind = deploy({"actions": {"app": {"kind": "sessions", "redis": {"url": store.url}} | layout | settings}})
    return rescind, Connector(rescind, "action", "app")


def deliveries(rescind, result):
    return metric(rescind.nodes[0], "rescind_action_deliveries_total", f'result="{result}"')


def test_spring_session_logs_a_revoked_user_out(deploy, provider, store):
    rescind, action = connect(deploy, store, SPRING)
    with SpringSessions(store.url) as spring:
        for serializer in ("java", "json"):
            jane, john = f"jané-{serializer}@example.com", f"john-{serializer}"
            sessions = [spring.log_in(user, serializer) for user in (jane, jane, john, john)]
            assert action.becomes_healthy().check()["findings"] == []
            delivered = deliveries(rescind, "delivered")
            one_of_johns = compound(user=provider.user(john), session=sessions[2])
            rescind.enforce(provider.event("account-disabled", jane), provider.event("session-revoked", one_of_johns))
            eventually(lambda delivered=delivered: deliveries(rescind, "delivered") == delivered + 2)

            assert [spring.is_alive(session, serializer) for session in sessions] == [False, False, False, True]
            assert [store.command("SCARD", SPRING["user_index"].format(user=it)) for it in (jane, john)] == [0, 1]
            assert spring.is_alive(spring.log_in(jane, serializer), serializer)


def test_an_index_may_list_whole_keys_but_no_others(deploy, provider, store):
    rescind, action = connect(deploy, store)
    store.command("MSET", "session:a", 1, "session:b", 1, "settings", 1)
    store.command("SADD", "user:jane", "session:a", json.dumps("session:b"), "settings")
    rescind.enforce(provider.event("account-disabled", "jane"))
    eventually(lambda: deliveries(rescind, "delivered") == 1)
    assert [store.command("EXISTS", key) for key in ("session:a", "session:b", "settings")] == [0, 0, 1]
    assert "1 id without a session" in action.becomes_healthy().findings()
    assert "some ids in the index deleted nothing" in rescind.nodes[0].log


def test_ids_that_delete_nothing_stay_listed_until_the_action_is_mended(deploy, provider, store):
    rescind, action = connect(deploy, store)
    store.command("SET", "sess:a", 1)
    store.command("SADD", "user:jane", "a")
    assert "list no session that session_key finds" in action.findings()
    rescind.enforce(provider.event("account-disabled", "jane"), provider.event("account-disabled", "nobody"))
    eventually(lambda: deliveries(rescind, "no_sessions") == 1)
    action.is_found_out("session_key finds no session")
    assert (deliveries(rescind, "delivered"), store.command("SCARD", "user:jane")) == (0, 1)

    stop(rescind)
    rescind.configure({"actions": {"app": {"session_key": "sess:{id}"}}})
    rescind.nodes[0].start()
    action.is_found_out("rescind dead-letters")
    rescind.cli("dead-letters", "resend", "--all")
    assert store.command("EXISTS", "sess:a", "user:jane") == 0
    action.becomes_healthy()


def test_an_application_may_leave_expired_ids_behind(deploy, provider, store):
    rescind, action = connect(deploy, store, allow_stale_ids=True)
    store.command("SADD", "user:jane", "expired")
    rescind.enforce(provider.event("account-disabled", "jane"))
    eventually(lambda: deliveries(rescind, "no_sessions") == 1)
    assert store.command("DEL", "user:jane") == 1, "session_key may be wrong all the same"
    assert "no key in its Redis looks like user_index" in action.becomes_healthy().findings()


def test_a_logout_after_its_users_revocation_is_no_failure(deploy, provider, store):
    rescind, action = connect(deploy, store, session_index="sid:{session}")
    store.command("SET", "session:a", 1)
    store.command("SADD", "user:jane", "a")
    store.command("SADD", "sid:at-idp", "a")
    logout = provider.event("session-revoked", compound(user=provider.user("jane"), session="at-idp"))
    rescind.enforce(provider.event("account-disabled", "jane"), logout)
    eventually(lambda: [deliveries(rescind, result) for result in ("delivered", "no_sessions")] == [1, 1])
    action.becomes_healthy()


def test_a_delivery_that_fails_after_its_deletion_succeeds_when_it_is_tried_again(deploy, provider, store):
    rescind, action = connect(deploy, store)
    store.command("SET", "session:a", 1)
    store.command("SADD", "user:jane", "a")
    store.command("ACL", "SETUSER", "default", "-srem")
    rescind.enforce(provider.event("account-disabled", "jane"))
    eventually(lambda: deliveries(rescind, "retried"))
    store.command("ACL", "SETUSER", "default", "+srem")
    eventually(lambda: not store.command("EXISTS", "session:a", "user:jane"))
    action.becomes_healthy()
    assert rescind.cli_json("dead-letters") == []


def test_a_listed_session_that_is_not_found_is_a_failure(deploy, provider, store):
    rescind, action = connect(deploy, store)
    store.command("SADD", "user:jane", "a")
    rescind.enforce(provider.event("session-revoked", compound(user=provider.user("jane"), session="a")))
    action.is_found_out("session_key finds no session")


def test_an_action_that_never_finds_a_session_is_not_healthy(deploy, provider, store):
    rescind, action = connect(deploy, store)
    rescind.enforce(*(provider.event("account-disabled", f"id-{number}") for number in range(20)))
    action.is_found_out("20 deliveries found no session")


def test_an_id_in_an_unknown_encoding_is_a_dead_letter_and_spares_no_other(deploy, provider, store):
    rescind, action = connect(deploy, store)
    store.command("SET", "session:a", 1)
    store.command("SADD", "user:jane", "a", b"\x03\x01\xe2")
    rescind.enforce(provider.event("account-disabled", "jane"))
    action.is_found_out("neither text, JSON nor")
    assert (store.command("EXISTS", "session:a"), store.command("SCARD", "user:jane")) == (0, 1)


@pytest.mark.parametrize(
    ("accident", "words"),
    [
        (lambda store: store.kill(), "Connection refused"),
        (lambda store: store.command("ACL", "SETUSER", "default", "-del"), "no permissions"),
        (lambda store: store.command("REPLICAOF", "127.0.0.1", store.url.rpartition(":")[2]), "is a replica"),
    ],
    ids=["down", "denied", "demoted"],
)
def test_a_broken_store_shows_without_any_event(deploy, store, accident, words):
    _, action = connect(deploy, store)
    action.becomes_healthy()
    accident(store)
    action.is_found_out(words)


def plain_keys(deploy, store, **redis):
    rescind = deploy({"actions": {"plain": {"kind": "plain_keys", "redis": {"url": store.url} | redis}}}, start=False)
    return rescind, Connector(rescind, "action", "plain")


@pytest.mark.parametrize("policy", ["volatile-lru", "allkeys-lfu"])
def test_plain_keys_on_an_evicting_redis_are_a_fault(deploy, store, policy):
    store.command("CONFIG", "SET", "maxmemory-policy", policy)
    rescind, action = plain_keys(deploy, store)
    assert f"maxmemory-policy {policy}" in rescind.cli("run", expect=1).stderr
    assert (action.check()["status"], "noeviction" in action.findings()) == ("fault", True)

    rescind, action = plain_keys(deploy, store, allow_eviction=True)
    rescind.start()
    assert action.becomes_healthy().check()["status"] == "ok"


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (("CONFIG", "SET", "maxmemory-policy", "volatile-ttl"), "evicts keys"),
        (("CONFIG", "SET", "maxmemory", "1"), "OOM"),
        (("ACL", "SETUSER", "default", "-eval", "-evalsha"), "no permissions"),
        (("CLIENT", "PAUSE", "600000"), "did not answer"),
    ],
    ids=["evicting", "full", "denied", "hanging"],
)
def test_a_redis_that_breaks_under_plain_keys_shows(deploy, provider, store, command, words):
    rescind, action = plain_keys(deploy, store)
    rescind.start()
    action.becomes_healthy()
    store.command(*command)
    rescind.enforce(provider.event("account-disabled", "jane"))
    action.is_found_out(words)
