"""A declared stream is made, mended and verified unaided, and can be managed by hand."""

import contextlib
import threading

import pytest

from kit import EVENT_TYPES, Key, decode_jwt, eventually, subjects
from kit.transmitter import POLL, PUSH, Transmitter, declare_stream, stream_metric

JANE = subjects.email("jane@example.com")


@pytest.fixture
def idp(provider):
    return Transmitter(provider)


@pytest.fixture
def declare(deploy, idp):
    return lambda delivery="poll", **settings: declare_stream(deploy(start=False), idp, delivery, **settings)


def health_becomes(value, *nodes):
    eventually(lambda: all(stream_metric(node, "healthy") == value for node in nodes), f"health {value}")


def rounds_pass(idp, count):
    seen = len(idp.calls("/ssf/status"))
    eventually(lambda: len(idp.calls("/ssf/status")) >= seen + count)


@pytest.mark.parametrize("delivery", ["push", "poll"])
def test_a_stream_is_made_verified_and_made_again(declare, idp, provider, delivery):
    rescind = declare(delivery, verify_every="200ms")
    node = rescind.start()
    health_becomes(1, node)
    assert stream_metric(node, "missing_events") == 0
    assert len(idp.calls("/token")) == 1

    idp.tokens.clear()
    idp.streams.clear()
    eventually(lambda: idp.stream)
    idp.send(provider.event("account-disabled", "jane"))
    eventually(lambda: rescind.verdict(provider.token("jane")) == "account_disabled")
    health_becomes(1, node)
    assert not any(secret in node.log for secret in ["push-secret", idp.client["secret"], *idp.tokens])


def test_a_silent_stream_is_unhealthy(declare, idp):
    node = declare("push", verify_every="100ms", verify_within="1s").start()
    health_becomes(1, node)
    idp.answers_verifications = False
    # Neither of these answers what is asked from now on.
    old_state = idp.calls("/ssf/verify")[0].json["state"]

    def is_found_out():
        assert {idp.notify("verification"), idp.notify("verification", state=old_state)} <= idp.acknowledged
        return stream_metric(node, "healthy") == 0

    eventually(is_found_out)
    idp.answers_verifications = True
    health_becomes(1, node)


@pytest.mark.parametrize("delivery", ["push", "poll"])
def test_a_state_that_was_not_asked_for_is_refused(declare, idp, delivery):
    health_becomes(1, declare(delivery).start())
    state = idp.calls("/ssf/verify")[0].json["state"]
    wrong = {idp.notify("verification", state=it) for it in ["made-up", state + "0", state.replace("-1", "-2", 1)]}
    eventually(lambda: idp.errors.keys() == wrong)
    assert {error["err"] for error in idp.errors.values()} == {"invalid_state"}


def test_replicas_share_one_stream_and_one_verification(declare, idp):
    idp.properties["min_verification_interval"] = 600
    both_found_none, verified = threading.Barrier(2), set()

    def intercept(request):
        if (request.method, request.path) == ("POST", "/ssf/stream"):
            with contextlib.suppress(threading.BrokenBarrierError):
                both_found_none.wait(8)
        if request.path == "/ssf/verify":
            if request.json["stream_id"] in verified:
                return 429
            verified.add(request.json["stream_id"])
        return None

    idp.intercept = intercept
    rescind = declare("push")
    nodes = rescind.start_apart("ingest", "ingest", "processor")[:2]
    health_becomes(1, *nodes)
    eventually(lambda: idp.stream)
    # The pushes all go to the first, and a later replica is told that it is too soon to verify.
    eventually(lambda: idp.stream.configuration["stream_id"] in verified)
    health_becomes(1, rescind.start("ingest"))
    assert len(idp.streams) == 1
    assert not idp.calls("/ssf/stream", "PATCH")


def test_an_old_replica_does_not_undo_a_rollout(declare, idp):
    idp.properties["inactivity_timeout"] = 1
    rescind = declare(events=["session-revoked"])
    health_becomes(1, rescind.start())
    rescind.configure({"streams": {"idp": {"events": ["account-disabled"]}}})
    rescind.start("ingest")
    eventually(lambda: idp.calls("/ssf/stream", "PATCH"))
    # These rounds come so soon only to keep the stream from its inactivity timeout.
    rounds_pass(idp, 6)
    assert idp.stream.configuration["events_requested"] == [EVENT_TYPES["account-disabled"]]


def test_a_lasting_change_is_undone_and_other_streams_are_left_alone(declare, idp):
    theirs = idp.create(description="Rescind")
    before = dict(theirs.configuration)
    node = declare("push", verify_every="200ms").start()
    health_becomes(1, node)
    [ours] = [stream for stream in idp.streams.values() if stream is not theirs]
    ours.configuration["delivery"]["authorization_header"] = "Bearer stale"
    eventually(lambda: ours.configuration["delivery"]["authorization_header"] == "Bearer push-secret")
    assert theirs.configuration == before and len(idp.streams) == 2


@pytest.mark.parametrize("lacking", [[], ["PATCH"], ["PATCH", "PUT"]])
def test_the_only_stream_allowed_is_taken_over(declare, idp, lacking):
    idp.single = True
    idp.intercept = lambda request: request.method in lacking and 405
    old = idp.create(description="by hand", delivery={"method": PUSH, "endpoint_url": "http://127.0.0.1/old"})
    health_becomes(1, declare().start())
    assert idp.stream.configuration["delivery"]["method"] == POLL
    assert (idp.stream is old) == ("PUT" not in lacking)


def test_a_paused_stream_is_reported_and_left_to_an_operator(declare, idp):
    rescind = declare("push")
    node = rescind.start()
    health_becomes(1, node)
    idp.stream.status = "paused"
    idp.notify("stream-updated", status="paused", reason="maintenance")
    health_becomes(0, node)
    assert stream_metric(node, "updates_total", status="paused") == 1
    assert "maintenance" in node.log and not idp.calls("/ssf/status", "POST")

    rescind.cli("stream", "enable", "idp")
    idp.notify("stream-updated", status="enabled")
    health_becomes(1, node)


@pytest.mark.parametrize(
    ("events", "missing"), [(None, []), (["session-revoked", "account-purged"], ["account-purged"])]
)
def test_events_that_were_named_and_are_not_delivered_are_reported(declare, idp, events, missing):
    idp.supported = [EVENT_TYPES["session-revoked"]]
    rescind = declare(events=events)
    node = rescind.start()
    health_becomes(1, node)
    assert stream_metric(node, "missing_events") == len(missing)
    assert ("account-purged" in node.log) == bool(missing)
    assert rescind.cli_json("stream", "read", "idp")[0]["events_missing"] == missing


@pytest.mark.parametrize("member", ["iss", "aud"])
def test_a_stream_between_other_parties_is_not_polled(declare, idp, member):
    idp.properties[member] = "https://other.example.com"
    node = declare(verify_every="100ms").start()
    eventually(lambda: (stream_metric(node, "failures_total", step="reconcile") or 0) >= 3)
    assert f"`{member}`" in node.log and stream_metric(node, "healthy") == 0
    assert len(idp.streams) == 1 and not idp.calls("/ssf/poll")


def test_a_discovered_critical_member_discards_the_event(declare, idp, provider):
    provider.ssf_configuration["critical_subject_members"] = ["org_unit"]
    rescind = declare("push")
    health_becomes(1, rescind.start())
    for user, member in [("jane", "org_unit"), ("john", "building")]:
        idp.send(provider.event("session-revoked", subjects.compound(user=provider.user(user), **{member: "1"})))
    rescind.sync()
    assert not idp.errors
    assert [rescind.verdict(provider.token(user)) for user in ("jane", "john")] == ["permit", "subject_revoked"]


def test_an_application_adds_and_removes_a_subject(declare, idp, provider):
    rescind = declare()
    client = {"secret": "s", "may": ["subscribe"], "speaks_for": ["corp"]}
    clients = {"app": client, "soc": client | {"may": ["signal"]}, "far": client | {"speaks_for": ["other"]}}
    rescind.configure({"clients": clients, "issuers": {"other": provider.as_issuer(iss="https://other.example.com")}})
    health_becomes(1, rescind.start())

    def call(verb, name="app", subject=JANE, stream="idp"):
        return rescind.ingest.post(
            f"/v1/streams/{stream}/subjects/{verb}", json={"subject": subject}, basic=(name, "s")
        )

    assert (call("add").status, idp.stream.subjects) == (204, [JANE])
    assert [call("remove", name).status for name in ("nobody", "soc", "far")] == [401, 403, 403]
    assert [call("add", subject={"format": "email"}).status, call("add", stream="none").status] == [400, 404]
    assert (call("remove").status, idp.stream.subjects) == (204, [])

    idp.intercept = lambda request: {"/ssf/add": (429, "", {"Retry-After": 7}), "/ssf/remove": 403}.get(request.path)
    busy = call("add")
    assert (busy.status, busy.headers["Retry-After"], call("remove").status) == (503, "7", 502)


def test_the_commands_print_no_secret(declare, idp):
    rescind = declare("push")
    assert "stream create idp" in rescind.cli("stream", "read", "idp", expect=1).stderr
    printed = rescind.cli("stream", "create", "idp").stdout
    assert "exists" in rescind.cli("stream", "create", "idp", expect=1).stderr
    for operation in ("discover", "list", "read", "update", "replace"):
        printed += rescind.cli("stream", operation, "idp").stdout + str(rescind.cli_json("stream", operation, "idp"))
    idp.intercept = lambda request: request.body and (400, {"description": f"not this: {request.json['delivery']}"})
    printed += rescind.cli("stream", "update", "idp", expect=1).stderr
    assert "/v1/events/idp" in printed and "not this" in printed and "push-secret" not in printed


def test_the_doctor_finds_faults_and_changes_nothing(declare, idp):
    rescind = declare("push", events=["session-revoked", "account-purged"])

    def findings():
        [check] = [it for it in rescind.cli_json("doctor", expect=None) if it["area"] == "stream"]
        return check["findings"]

    [absent] = findings()
    assert absent["fault"] and "stream create idp" in absent["remedy"] and not idp.streams
    rescind.cli("stream", "create", "idp")
    assert findings() == []

    idp.stream.status = "disabled"
    idp.stream.configuration |= {
        "default_subjects": "NONE",
        "delivery": {"method": POLL},
        "events_delivered": [EVENT_TYPES["session-revoked"]],
        "aud": "elsewhere",
    }
    expected = {"were added": False, "delivery": True, "account-purged": False, "disabled": True, "elsewhere": True}
    for finding, (words, is_fault) in zip(findings(), expected.items(), strict=True):
        assert words in finding["problem"] and finding["fault"] == is_fault
    assert [it.path for it in idp.provider.requests if it.method != "GET" and it.path != "/token"] == ["/ssf/stream"]


def test_subjects_and_verification_by_hand(declare, idp):
    rescind = declare("push")
    health_becomes(1, rescind.start())
    for operation, after in [("add-subject", [JANE]), ("remove-subject", [])]:
        rescind.cli("stream", operation, "idp", '{"format": "email", "email": "jane@example.com"}')
        assert idp.stream.subjects == after
    assert rescind.cli_json("stream", "verify", "idp", "--wait")[0]["result"] == "verified"

    idp.answers_verifications = False
    rescind.configure({"streams": {"idp": {"verify_within": "100ms"}}})
    assert rescind.cli_json("stream", "verify", "idp")[0]["result"] == "requested"
    assert "no verification" in rescind.cli("stream", "verify", "idp", "--wait", expect=1).stderr


def test_logging_in_by_private_key(declare, idp, provider):
    idp.tokens.add("Bearer by-key")
    key, endpoint = Key("RS256"), provider.route("POST", "/other/token", {"access_token": "by-key"})
    client = {"id": "receiver", "private_key": key.pem, "key_id": key.kid}
    declare(client=client, token_endpoint=endpoint, scope="ssf").cli("stream", "create", "idp")
    [request] = idp.calls("/other/token")
    header, claims = decode_jwt(request.form["client_assertion"])
    assert (header["kid"], claims["sub"], claims["aud"], request.form["scope"]) == (
        key.kid,
        "receiver",
        endpoint,
        "ssf",
    )


@pytest.mark.parametrize("document", ["risc", "sse"])
def test_a_transmitter_from_before_ssf(declare, provider, document):
    old_push, stored = "https://schemas.openid.net/secevent/risc/delivery-method/push", {}

    def configuration(request):
        assert request.headers["Authorization"] == "SSWS key" and request.method in ("GET", "POST")
        if request.method == "POST":
            delivery = {name: request.json["delivery"][name] for name in ("delivery_method", "url")}
            stored.update(request.json, delivery=delivery)
        return stored or 404

    metadata = {"issuer": provider.iss, "delivery_methods_supported": [old_push]}
    metadata["configuration_endpoint"] = provider.route("*", "/old/stream", configuration)
    provider.route("GET", "/.well-known/ssf-configuration", 404)
    provider.route("GET", f"/.well-known/{document}-configuration", metadata)
    rescind = declare("push", client=None, authorization="SSWS key")
    health_becomes(1, rescind.start())
    assert rescind.cli_json("stream", "update", "idp")[0]["delivery"]["method"] == old_push


@pytest.mark.parametrize(
    ("streams", "key"),
    [
        ({"nobody": {"authorization": "x"}}, "streams.nobody"),
        ({"idp": {}}, "streams.idp: needs authorization"),
        ({"idp": {"events": ["session-revokd"]}}, "streams.idp.events"),
        ({"idp": {"push_url": "http://rescind.example.com/"}}, "streams.idp.push_url"),
        ({"idp": {"authorization": "x", "client": {"id": "a"}}}, "streams.idp.authorization"),
        ({"idp": {"topic": "events"}}, "streams.idp.topic"),
    ],
)
def test_a_mistake_names_its_key(deploy, streams, key):
    assert key in deploy({"streams": streams}, start=False).cli("run", expect=2).stderr


def test_other_roles_need_no_credential(deploy, provider):
    rescind = deploy({"streams": {"idp": {"client": {"id": "receiver"}}}}, start=False)
    rescind.start("processor", "projector", "gate")
    assert rescind.verdict(provider.token("jane")) == "permit"
