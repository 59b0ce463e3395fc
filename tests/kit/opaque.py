"""Opaque access tokens for a `Provider`, with the introspection endpoint that explains them."""

from .keys import decode_jwt, fresh, without_none


class OpaqueTokens:
    """`answers` maps each token to what the endpoint says: anything that a `WebServer` route may be."""

    def __init__(self, provider):
        self.provider = provider
        self.answers = {}
        self.endpoint = provider.route("POST", "/introspect", self._introspect)

    def as_issuer(self, **settings):
        client = {"id": "rescind", "secret": "issuer-secret"}
        return (
            self.provider.as_issuer(opaque_tokens=True, introspection_endpoint=self.endpoint, client=client) | settings
        )

    def issue(self, sub, *, prefix="opaque", **claims):
        """A token that is answered for in JSON."""
        token = fresh(prefix)
        self.answers[token] = without_none({"active": True} | decode_jwt(self.provider.token(sub))[1] | claims)
        return token

    def issue_phantom(self, sub, **claims):
        """A token that is answered for with a JWT, and that JWT."""
        token, jwt = fresh("opaque"), self.provider.token(sub, **claims)
        self.answers[token] = (200, jwt, {"Content-Type": "application/jwt"})
        return token, jwt

    def asked(self):
        """The tokens that the endpoint has been shown, once for each call."""
        return [request.form["token"] for request in self.provider.requests_to("/introspect")]

    def _introspect(self, request):
        answer = self.answers.get(request.form["token"], {"active": False})
        return answer(request) if callable(answer) else answer
