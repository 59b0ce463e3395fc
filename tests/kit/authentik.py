"""A stand-in for authentik's SSF provider, in the two generations of its stream API."""

import contextlib
import threading
import uuid
from http.client import HTTPException

from .client import Client
from .provider import EVENT_TYPES
from .subjects import opaque
from .transmitter import PUSH

RISC_PUSH = "https://schemas.openid.net/secevent/risc/delivery-method/push"
VERIFICATION = EVENT_TYPES["verification"]
SUPPORTED = [EVENT_TYPES["session-revoked"], EVENT_TYPES["credential-change"], VERIFICATION]


class Authentik:
    """Both generations keep no description, add `verification` to a new stream's events, and send one unasked.

    The older only creates streams, and sends no `Authorization`. The newer shows only the first of its streams,
    hides the header, ignores `delivery` in an update, and sends only the events that a stream requests.
    """

    TOKEN = "Bearer the-providers-token"

    def __init__(self, provider, *, is_newer):
        self.provider, self.is_newer = provider, is_newer
        self.streams, self.created = {}, 0
        provider.ssf_configuration |= {
            "delivery_methods_supported": [RISC_PUSH, PUSH] if is_newer else [RISC_PUSH],
            "configuration_endpoint": provider.route("*", "/stream/", self._guarded(self._configuration)),
        }
        if is_newer:
            verify = provider.route("POST", "/stream/verify/", self._guarded(self._verify))
            provider.ssf_configuration["verification_endpoint"] = verify

    def add(self, stream_id, delivery, events_requested, aud):
        header = delivery.get("authorization_header") if self.is_newer else None
        stream = {"stream_id": stream_id, "iss": self.provider.iss, "aud": aud, "events_requested": events_requested}
        stream["delivery"] = {"method": delivery["method"], "endpoint_url": delivery["endpoint_url"]}
        self.streams[stream_id] = stream | {"header": header}
        return self.streams[stream_id]

    def send(self, kind, subject, streams=None, **members):
        for stream in streams or list(self.streams.values()):
            if EVENT_TYPES[kind] in stream["events_requested"]:
                event = self.provider.event(kind, subject, claims={"aud": stream["aud"]}, **members)
                self._push(stream, event)

    def _push(self, stream, event):
        url = stream["delivery"]["endpoint_url"]
        headers = {"Content-Type": "application/secevent+jwt", "Authorization": stream["header"]}
        # What is refused, or finds no receiver, is not sent again.
        with contextlib.suppress(OSError, HTTPException), Client(url) as receiver:
            receiver.post("/" + url.split("/", 3)[3], event, headers=headers)

    def _send_verification(self, stream, state):
        """As a background task."""
        arguments = ("verification", opaque(stream["stream_id"]), [stream])
        threading.Thread(target=self.send, args=arguments, kwargs={"state": state}, daemon=True).start()

    def _guarded(self, handle):
        return lambda request: handle(request) if request.headers["Authorization"] == self.TOKEN else 403

    def _find(self, request):
        wanted = request.query.get("stream_id") or (request.body and request.json.get("stream_id"))
        streams = sorted(self.streams.copy().items())
        return next((stream for stream_id, stream in streams if not wanted or stream_id == wanted), None)

    def _shown(self, stream):
        shown = {name: value for name, value in stream.items() if name != "header"}
        return shown | {"events_supported": SUPPORTED, "events_delivered": stream["events_requested"]}

    def _configuration(self, request):
        if request.method == "POST":
            asked = request.json
            events = [*asked["events_requested"], VERIFICATION]
            stream = self.add(str(uuid.uuid4()), asked["delivery"], events, asked["aud"])
            self.created += 1
            self._send_verification(stream, None)
            return 201, self._shown(stream)
        if not self.is_newer:
            return 405
        if not (stream := self._find(request)):
            return 404
        if request.method == "DELETE":
            del self.streams[stream["stream_id"]]
            return 204
        if request.method in ("PATCH", "PUT"):
            stream["events_requested"] = request.json["events_requested"]
        return self._shown(stream)

    def _verify(self, request):
        if not (stream := self._find(request)):
            return 404
        self._send_verification(stream, request.json.get("state"))
        return 204
