"""A stream is healthy only while it would bring an event, and an update that did not take is noticed."""

import threading
from base64 import b64encode

import pytest

from kit import EVENT_AUDIENCE, EVENT_TYPES, Key, eventually
from kit.health import Connector
from kit.operating import DISABLED, stop
from kit.transmitter import POLL, Transmitter, declare_stream, stream_metric


@pytest.fixture
def idp(provider):
    return Transmitter(provider)


@pytest.fixture
def declare(deploy, idp):
    def declare(delivery="poll", **settings):
        rescind = declare_stream(deploy(start=False), idp, delivery, **settings)
        return rescind, Connector(rescind, "stream", "idp")

    return declare


@pytest.fixture
def poller(declare, idp):
    """Not running yet. It polls a stream that was made by other means."""
    return declare(poll_url=idp.create().configuration["delivery"]["endpoint_url"])


def is_long_poll(request):
    return request.path == "/ssf/poll" and not request.json["returnImmediately"]


def an_event_arrives(rescind, idp, user="jane"):
    idp.send(idp.provider.event("account-disabled", user))
    eventually(lambda: rescind.verdict(idp.provider.token(user)) == DISABLED)


@pytest.mark.parametrize("status", [404, 400, 504])
def test_a_failed_long_poll_is_no_failure_if_a_short_one_works(poller, idp, status):
    rescind, stream = poller
    idp.intercept = lambda request: is_long_poll(request) and status
    node = rescind.start()
    an_event_arrives(rescind, idp)
    stream.becomes_healthy()
    eventually(lambda: len(idp.calls("/ssf/poll")) > 8)
    assert not stream_metric(node, "failures_total")
    long_polls = [request for request in idp.calls("/ssf/poll") if is_long_poll(request)]
    assert (len(long_polls) < 4) == (status != 504), "only one that refuses long polls is spared them"


def test_a_transmitter_that_holds_polls_for_long_is_healthy(poller, idp):
    rescind, stream = poller
    idp.hold = 300
    rescind.start()
    stream.becomes_healthy()
    an_event_arrives(rescind, idp)


def test_a_poll_that_never_returns_is_not_healthy(poller, idp):
    rescind, stream = poller
    rescind.start()
    stream.becomes_healthy()
    released = threading.Event()
    idp.intercept = lambda _: released.wait(300) and None
    try:
        stream.is_found_out("timed out")
    finally:
        released.set()


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ({"moreAvailable": False}, "no `sets`"),
        (204, "no `sets`"),
        ("<html>Please log in</html>", "not a JSON object"),
        (410, "410 Gone"),
        ((302, "", {"Location": "/login"}), "302 Found"),
    ],
)
def test_an_answer_that_is_no_list_of_sets_is_not_healthy(poller, idp, answer, words):
    rescind, stream = poller
    rescind.start()
    stream.becomes_healthy()
    idp.intercept = lambda _: answer
    stream.is_found_out(words)
    idp.intercept = lambda _: None
    stream.becomes_healthy()


@pytest.mark.parametrize("verify", ["ingest", "processor"])
def test_a_set_that_our_configuration_refused_is_kept_for_a_resend(poller, idp, provider, verify):
    rescind, stream = poller
    wrong = {"audiences": ["https://typo.example.com"], "verify": verify, "authorization": "Bearer push-secret"}
    rescind.configure({"transmitters": {"idp": wrong}})
    rescind.start()
    idp.send(provider.event("account-disabled", "jane"))
    stream.is_found_out("audiences of transmitters.idp")
    eventually(lambda: not idp.stream.waiting)
    rescind.sync()
    assert rescind.verdict(provider.token("jane")) == "permit"

    stop(rescind)
    rescind.configure({"transmitters": {"idp": {"audiences": [EVENT_AUDIENCE]}}})
    rescind.nodes[0].start()
    assert "its latest message was rejected" in rescind.cli("doctor").stdout
    assert "1 message sent again" in rescind.cli("replay", "resend", "--send").stdout
    rescind.sync()
    assert rescind.verdict(provider.token("jane")) == DISABLED
    assert "rejected" not in rescind.cli("doctor").stdout


def test_a_forged_set_is_kept_and_never_applied(poller, idp, provider):
    rescind, stream = poller
    idp.send(provider.event("account-disabled", "john", key=Key(kid=provider.key.kid)))
    idp.send(provider.event("account-disabled", "jane"))
    rescind.start()
    stream.becomes_healthy()
    eventually(lambda: sorted(it["outcome"] for it in rescind.cli_json("audit")) == ["applied", "rejected"])
    assert "0 messages sent again, 1 would still fail" in rescind.cli("replay", "resend", "--send").stdout
    assert rescind.verdicts(provider, "jane", "john") == [DISABLED, "permit"]


def test_a_refused_set_with_a_live_token_stays_at_the_transmitter(poller, idp, provider):
    rescind, stream = poller
    token = provider.token("jane")
    subject = {"format": "oauth_token", "token_type": "access_token", "token_identifier_alg": "plain", "token": token}
    jti = idp.send(provider.event("token-revoked", subject, claims={"aud": "second"}))
    rescind.start()
    stream.is_found_out("`aud`")
    assert jti in idp.stream.waiting and rescind.cli_json("audit") == []

    stop(rescind)
    rescind.configure({"transmitters": {"idp": {"audiences": ["second"]}}})
    rescind.nodes[0].start()
    eventually(lambda: rescind.verdict(token) == "token_revoked")


def test_a_transmitter_that_ignores_errors_does_not_fill_the_journal(poller, idp, provider):
    """As Duo's reference transmitter."""
    rescind, _ = poller
    sets = {"1": provider.event("account-disabled", "jane", claims={"aud": "other"})}

    def poll(request):
        for jti in request.json.get("ack", []):
            sets.pop(jti, None)
        return {"sets": sets}

    idp.intercept = poll
    rescind.start()
    eventually(lambda: not sets)
    rescind.sync()
    assert len(rescind.cli_json("audit")) == 1


def test_verifications_do_not_hide_that_every_event_is_refused(declare, idp, provider):
    rescind, stream = declare("push", verify_every="200ms")
    rescind.start()
    stream.becomes_healthy()
    idp.send(provider.event("account-disabled", "jane", key=Key(kid=provider.key.kid)))
    stream.is_found_out("jwks_uri of transmitters.idp")
    verified = len(idp.verifications)
    eventually(lambda: len(idp.verifications) > verified + 1)
    assert stream.health() == "unhealthy"
    an_event_arrives(rescind, idp)
    stream.becomes_healthy()


def withdraw_the_client(idp):
    idp.client = {"id": "someone", "secret": "else"}
    idp.tokens.clear()


def disable_in_silence(idp):
    idp.stream.status = "disabled"


def withdraw_every_event(idp):
    idp.stream.configuration["events_delivered"] = []


@pytest.mark.parametrize(
    ("accident", "words"),
    [
        (withdraw_the_client, "invalid_client"),
        (disable_in_silence, "stream enable idp"),
        (withdraw_every_event, "none of the declared events"),
    ],
)
def test_an_accident_at_the_transmitter_shows_without_any_event(declare, idp, accident, words):
    rescind, stream = declare("push")
    rescind.start()
    stream.becomes_healthy()
    accident(idp)
    stream.is_found_out(words)


@pytest.mark.parametrize("delivery", ["push", "poll"])
def test_a_stream_whose_update_does_not_take_is_made_again_once_it_is_empty(declare, idp, provider, delivery):
    rescind, stream = declare(delivery, events=["session-revoked"])
    rescind.start()
    stream.becomes_healthy()
    stop(rescind)
    old = idp.stream
    if delivery == "poll":
        idp.send(provider.event("session-revoked", "meanwhile"))
    idp.intercept = lambda request: request.method in ("PATCH", "PUT") and old.configuration | request.json
    rescind.configure({"streams": {"idp": {"events": ["session-revoked", "account-disabled"]}}})
    assert "did not make it" in rescind.cli("stream", "update", "idp", expect=1).stderr

    rescind.nodes[0].start()
    eventually(lambda: EVENT_TYPES["account-disabled"] in idp.stream.configuration["events_requested"])
    stream.becomes_healthy()
    an_event_arrives(rescind, idp)
    assert delivery == "push" or rescind.verdict(provider.token("meanwhile")) == "subject_revoked"


def test_an_update_echoes_what_the_transmitter_supplied(declare, idp):
    rescind, _ = declare()
    rescind.cli("stream", "create", "idp")
    idp.stream.configuration["delivery"]["region"] = "eu"
    supplied = dict(idp.stream.configuration["delivery"])
    rescind.cli("stream", "replace", "idp")
    assert idp.calls("/ssf/stream", "PUT")[0].json["delivery"] == supplied


@pytest.mark.parametrize("delivery", ["push", "poll"])
def test_a_second_deployment_leaves_the_only_stream_alone(declare, idp, delivery):
    idp.single = True
    first, kept = declare(delivery, description="production")
    first.start()
    kept.becomes_healthy()
    second, refused = declare(delivery, description="staging")
    second.start()
    refused.is_found_out("give each deployment a client and a description")
    assert kept.health() == "healthy" and not idp.calls("/ssf/stream", "PATCH")
    an_event_arrives(first, idp)

    second.cli("stream", "update", "idp", "--id", idp.stream.configuration["stream_id"])
    kept.is_found_out('"staging"')


def test_a_deployment_may_change_its_own_description(declare, idp):
    idp.single = True
    rescind, stream = declare()
    rescind.start()
    stream.becomes_healthy()
    stop(rescind)
    rescind.configure({"streams": {"idp": {"description": "production"}}})
    rescind.nodes[0].start()
    stream.becomes_healthy()
    assert idp.stream.configuration["description"] == "production"


def test_two_deployments_that_poll_one_stream_notice_it(declare, idp):
    deployments = [declare(verify_every="200ms", verify_within="1s") for _ in range(2)]
    for rescind, stream in deployments:
        rescind.start()
        eventually(lambda stream=stream: stream.health() != "starting")
    assert idp.stream.configuration["delivery"]["method"] == POLL
    for _, stream in deployments:
        stream.is_found_out("another deployment polls the same stream")


@pytest.mark.parametrize("offered", [["client_secret_post"], ["client_secret_basic", "client_secret_post"], None])
def test_a_secret_goes_where_the_token_endpoint_takes_it(declare, idp, provider, offered):
    def token(request):
        login = {"id": request.form.get("client_id"), "secret": request.form.get("client_secret")}
        if request.headers["Authorization"] or login != idp.client:
            return 401, {"error": "invalid_client"}
        idp.tokens.add("Bearer by-post")
        return {"access_token": "by-post", "expires_in": "0"}

    provider.route("POST", "/token", token)
    provider.openid_configuration["token_endpoint_auth_methods_supported"] = offered
    rescind, _ = declare()
    rescind.cli("stream", "create", "idp")
    basic = "Basic " + b64encode("{id}:{secret}".format(**idp.client).encode()).decode()
    tried = [request.headers["Authorization"] for request in idp.calls("/token")]
    assert tried == ([] if offered == ["client_secret_post"] else [basic]) + [None, None]


@pytest.mark.parametrize("delivery", ["push", "poll"])
def test_the_same_description_does_not_make_anothers_stream_ours(declare, idp, delivery):
    first, kept = declare("push")
    first.start()
    kept.becomes_healthy()
    second, refused = declare(delivery)
    second.start()
    refused.is_found_out("another deployment's")
    assert not idp.calls("/ssf/stream", "PATCH")

    stop(second)
    stop(first)
    first.configure({"streams": {"idp": {"push_url": None}}})
    first.nodes[0].start()
    kept.becomes_healthy()
    assert idp.stream.configuration["delivery"]["method"] == POLL


def test_one_wrong_404_does_not_cost_the_stream(declare, idp):
    rescind, stream = declare("push", verify_every="200ms")
    rescind.start()
    stream.becomes_healthy()
    answers = [404]
    idp.intercept = lambda it: it.path == "/ssf/stream" and not it.query and answers and answers.pop()
    eventually(lambda: not answers)
    rounds = len(idp.calls("/ssf/status"))
    eventually(lambda: len(idp.calls("/ssf/status")) > rounds)
    assert len(idp.calls("/ssf/stream", "POST")) == 1


def test_wrong_keys_show_even_where_the_processor_verifies(poller, idp, provider, partner):
    rescind, stream = poller
    wrong = {"jwks_uri": partner.jwks_uri, "verify": "processor", "authorization": "Bearer push-secret"}
    rescind.configure({"transmitters": {"idp": wrong}})
    rescind.start()
    idp.send(provider.event("account-disabled", "jane"))
    stream.is_found_out("jwks_uri of transmitters.idp")


def test_a_transmitter_that_refuses_errors_gets_acknowledgements(poller, idp, provider):
    rescind, _ = poller
    idp.intercept = lambda request: request.json.get("setErrs") and 400
    idp.send(provider.event("account-disabled", "jane", claims={"aud": "other"}))
    rescind.start()
    eventually(lambda: not idp.stream.waiting)
    rescind.sync()
    assert len(rescind.cli_json("audit")) == 1
