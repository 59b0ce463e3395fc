"""The tokens of a run. Token 2n is the victim of event n, and token 2n + 1 its bystander, as like it as can be."""

from kit import now, subjects

REASONS = ("subject_revoked", "session_revoked", "account_disabled", "token_outdated", "token_revoked")


class Population:
    def __init__(self, provider):
        self._provider = provider
        # The events' key comes and goes. That of the tokens stays.
        self._key = provider.key
        self._issued_at = now() - 10
        self._tokens = {}

    def token(self, number):
        if number not in self._tokens:
            event, is_bystander = divmod(number, 2)
            spares_the_user = reason(event) in ("session_revoked", "token_revoked")
            user = f"other-{event}" if is_bystander and not spares_the_user else f"user-{event}"
            claims = {"sid": f"session-{number}", "jti": f"token-{number}", "iat": self._issued_at}
            self._tokens[number] = self._provider.token(user, key=self._key, exp=self._issued_at + 86400, **claims)
        return self._tokens[number]

    def event(self, number):
        provider, user = self._provider, f"user-{number}"
        match reason(number):
            case "subject_revoked":
                return provider.event("session-revoked", user)
            case "session_revoked":
                subject = subjects.compound(user=provider.user(user), session=f"session-{2 * number}")
                return provider.event("session-revoked", subject)
            case "account_disabled":
                return provider.event("account-disabled", user)
            case "token_outdated":
                return provider.event("credential-change", user, credential_type="password", change_type="update")
            case _:
                subject = {"format": "jwt_id", "iss": provider.iss, "jti": f"token-{2 * number}"}
                return provider.event("session-revoked", subject)


def reason(event):
    return REASONS[event % len(REASONS)]
