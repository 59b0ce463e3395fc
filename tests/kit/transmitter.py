"""A stand-in SSF transmitter: the management API, push and poll, on top of a `Provider`."""

import threading
from base64 import b64encode
from collections import Counter
from dataclasses import dataclass, field

from .client import Client
from .keys import decode_jwt, fresh
from .provider import EVENT_AUDIENCE, EVENT_TYPES
from .subjects import opaque

PUSH, POLL = "urn:ietf:rfc:8935", "urn:ietf:rfc:8936"
RECEIVER_MEMBERS = {"delivery", "events_requested", "description"}


@dataclass
class Stream:
    configuration: dict
    status: str = "enabled"
    subjects: list = field(default_factory=list)
    waiting: dict = field(default_factory=dict)


class Transmitter:
    """Adds the endpoints to `provider`, and is as strict about requests as SSF allows.

    `client` logs in at its token endpoint, and `tokens` are the authorization headers that it accepts.
    `properties` go into each new stream. With `single`, a second stream gets 409. A poll is held for `hold` seconds.
    What became of each SET is in `acknowledged` and `errors`, by `jti`; `verifications` are the solicited ones.
    `intercept(request)` may give an answer in place of the usual one.
    """

    def __init__(self, provider, *, supported=None, single=False, hold=1, **properties):
        self.provider, self.single, self.hold, self.properties = provider, single, hold, properties
        self.supported = [EVENT_TYPES[name] for name in supported or EVENT_TYPES]
        self.client = {"id": "receiver", "secret": fresh("secret")}
        self.tokens, self.streams = set(), {}
        self.acknowledged, self.errors, self.verifications = set(), {}, []
        self.times_polled = Counter()
        self.answers_verifications = True
        self.intercept = lambda _request: None
        self._changed = threading.Condition()
        provider.openid_configuration["token_endpoint"] = provider.route("POST", "/token", self._token)
        provider.ssf_configuration |= {
            "configuration_endpoint": self._route("/ssf/stream", self._configuration),
            "status_endpoint": self._route("/ssf/status", self._status),
            "verification_endpoint": self._route("/ssf/verify", self._verify),
            "add_subject_endpoint": self._route("/ssf/add", self._add_subject),
            "remove_subject_endpoint": self._route("/ssf/remove", self._remove_subject),
        }
        self._poll_url = self._route("/ssf/poll", self._poll)

    @property
    def stream(self):
        """The only one."""
        streams = list(self.streams.values())
        assert len(streams) == 1, f"there are {len(streams)} streams"
        return streams[0]

    def calls(self, path, method=None):
        return [it for it in self.provider.requests_to(path) if method in (None, it.method)]

    def create(self, **members):
        stream_id = fresh("stream")
        stream = Stream({"stream_id": stream_id, "iss": self.provider.iss, "aud": EVENT_AUDIENCE} | self.properties)
        self._configure(stream, members)
        self.streams[stream_id] = stream
        return stream

    def send(self, event, stream=None, *, jti=None):
        """Pushes a SET, or queues it for a poll, and returns its `jti`."""
        stream, jti = stream or self.stream, jti or decode_jwt(event)[1]["jti"]
        delivery = stream.configuration["delivery"]
        if delivery["method"] == POLL:
            with self._changed:
                stream.waiting[jti] = event
                self._changed.notify_all()
            return jti
        headers = {"Content-Type": "application/secevent+jwt", "Authorization": delivery.get("authorization_header")}
        with Client(delivery["endpoint_url"]) as receiver:
            reply = receiver.post("/" + delivery["endpoint_url"].split("/", 3)[3], event, headers=headers)
        if reply.status == 202:
            self.acknowledged.add(jti)
        else:
            self.errors[jti] = reply.json
        return jti

    def notify(self, kind, stream=None, **members):
        """Sends an event about the stream itself."""
        stream = stream or self.stream
        return self.send(self.provider.event(kind, opaque(stream.configuration["stream_id"]), **members), stream)

    def _token(self, request):
        basic = b64encode("{id}:{secret}".format(**self.client).encode()).decode()
        if request.headers["Authorization"] != f"Basic {basic}":
            return 401, {"error": "invalid_client"}
        if request.form != {"grant_type": "client_credentials", "scope": "ssf.read ssf.manage"}:
            return 400, {"error": "invalid_scope"}
        token = fresh("token")
        self.tokens.add(f"Bearer {token}")
        return {"access_token": token, "token_type": "Bearer", "expires_in": 3600}

    def _route(self, path, handle):
        def answer(request):
            if request.headers["Authorization"] not in self.tokens:
                return 401
            if intercepted := self.intercept(request):
                return intercepted
            stream_id = request.query.get("stream_id") or (request.body and request.json.get("stream_id"))
            stream = self.streams.get(stream_id)
            if not stream and (stream_id or handle != self._configuration):
                return 404
            return handle(request, stream)

        return self.provider.route("*", path, answer)

    def _configuration(self, request, stream):
        if request.body and request.json.keys() - RECEIVER_MEMBERS - {"stream_id"}:
            return 400
        match request.method, stream:
            case "GET", None:
                return [it.configuration for it in list(self.streams.values())]
            case "POST", None:
                with self._changed:
                    return 409 if self.single and self.streams else (201, self.create(**request.json).configuration)
            case "GET", _:
                return stream.configuration
            case "PATCH", Stream():
                return self._configure(stream, request.json)
            case "PUT", Stream():
                return self._configure(stream, dict.fromkeys(RECEIVER_MEMBERS) | request.json)
            case "DELETE", Stream():
                self.streams.pop(stream.configuration["stream_id"], None)
                return 204
        return 400

    def _configure(self, stream, members):
        new = stream.configuration | members | {"events_supported": self.supported}
        if (new.get("delivery") or {}).get("method", POLL) == POLL:
            new["delivery"] = {"method": POLL, "endpoint_url": f"{self._poll_url}?stream_id={new['stream_id']}"}
        new["events_delivered"] = [uri for uri in new.get("events_requested") or [] if uri in self.supported]
        stream.configuration = new
        return new

    def _status(self, request, stream):
        if request.method == "POST":
            stream.status = request.json["status"]
        return {"stream_id": stream.configuration["stream_id"], "status": stream.status}

    def _verify(self, request, stream):
        if self.answers_verifications:
            self.verifications.append(self.notify("verification", stream, state=request.json.get("state")))
        return 204

    def _add_subject(self, request, stream):
        stream.subjects.append(request.json["subject"])
        return 200

    def _remove_subject(self, request, stream):
        stream.subjects.remove(request.json["subject"])
        return 204

    def _poll(self, request, stream):
        poll = request.json
        if request.method != "POST" or (poll.get("setErrs") and not request.headers["Content-Language"]):
            return 400
        with self._changed:
            self.acknowledged.update(poll.get("ack", []))
            self.errors.update(poll.get("setErrs", {}))
            for jti in [*poll.get("ack", []), *poll.get("setErrs", {})]:
                stream.waiting.pop(jti, None)
            if not poll.get("returnImmediately"):
                self._changed.wait_for(lambda: stream.waiting, self.hold)
            sets = dict(list(stream.waiting.items())[: poll.get("maxEvents")])
            self.times_polled.update(sets.keys())
            return {"sets": sets, "moreAvailable": len(sets) < len(stream.waiting)}


def declare_stream(rescind, transmitter, delivery="poll", **settings):
    """Gives a `Deployment` the section `[streams.idp]`, and for pushes a secret."""
    stream = {"client": transmitter.client, "poll_interval": "50ms"}
    if delivery == "push":
        stream["push_url"] = f"http://{rescind.addresses['ingest']}/v1/events/idp"
        rescind.configure({"transmitters": {"idp": {"authorization": "Bearer push-secret"}}})
    rescind.configure({"streams": {"idp": stream | settings}})
    return rescind


def stream_metric(node, name, stream="idp", **labels):
    """The value of `rescind_stream_NAME` with these labels, if there is one."""
    wanted = [f'{label}="{value}"' for label, value in (labels | {"stream": stream}).items()]
    for line in node.admin.get("/metrics").text.splitlines():
        if line.startswith(f"rescind_stream_{name}{{") and all(label in line for label in wanted):
            return float(line.rpartition(" ")[2])
    return None
