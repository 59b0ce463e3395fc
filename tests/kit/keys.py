"""Signing keys, and compact JWTs made with them."""

import base64
import json
import secrets

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature

HASHES = {"256": hashes.SHA256, "384": hashes.SHA384, "512": hashes.SHA512}
CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}


def fresh(prefix="id"):
    """An identifier that nothing else has used."""
    return f"{prefix}-{secrets.token_hex(6)}"


def b64url(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def decode_jwt(jwt):
    """A JWT's header and claims, unverified."""
    return tuple(json.loads(base64.urlsafe_b64decode(part + "==")) for part in jwt.split(".")[:2])


def private_pem(key):
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def without_none(members):
    return {name: value for name, value in members.items() if value is not None}


class Key:
    """A new key pair for one algorithm: RS, PS or ES with 256, 384 or 512, or EdDSA."""

    def __init__(self, alg="ES256", kid=None):
        self.alg = alg
        self.kid = kid or fresh("key")
        if alg == "EdDSA":
            self.private = ed25519.Ed25519PrivateKey.generate()
        elif alg in CURVES:
            self.private = ec.generate_private_key(CURVES[alg]())
        elif alg[:2] in ("RS", "PS") and alg[2:] in HASHES:
            self.private = rsa.generate_private_key(65537, 2048)
        else:
            raise ValueError(f"unknown algorithm {alg}")

    @property
    def pem(self):
        return private_pem(self.private).decode()

    @property
    def jwk(self):
        public = self.private.public_key()
        if self.alg == "EdDSA":
            members = {"kty": "OKP", "crv": "Ed25519", "x": b64url(public.public_bytes_raw())}
        elif self.alg in CURVES:
            point = public.public_numbers()
            x, y = (b64url(self._padded(number)) for number in (point.x, point.y))
            members = {"kty": "EC", "crv": f"P-{public.key_size}", "x": x, "y": y}
        else:
            numbers = public.public_numbers()
            members = {"kty": "RSA", "n": b64url(self._padded(numbers.n)), "e": b64url(numbers.e.to_bytes(3))}
        return members | {"kid": self.kid, "alg": self.alg, "use": "sig"}

    def sign(self, claims, **header):
        """A JWT. A claim or header that is None is left out; `claims` may also be the payload's bytes."""
        header = without_none({"alg": self.alg, "kid": self.kid} | header)
        payload = claims if isinstance(claims, bytes) else json.dumps(without_none(claims)).encode()
        return self.sign_text(f"{b64url(json.dumps(header).encode())}.{b64url(payload)}")

    def sign_text(self, signed):
        """A JWT of a header and claims that are already encoded and joined."""
        return f"{signed}.{b64url(self._signature(signed.encode()))}"

    def _signature(self, data):
        if self.alg == "EdDSA":
            return self.private.sign(data)
        digest = HASHES[self.alg[2:]]()
        if self.alg in CURVES:
            return b"".join(map(self._padded, decode_dss_signature(self.private.sign(data, ec.ECDSA(digest)))))
        if self.alg.startswith("PS"):
            return self.private.sign(data, padding.PSS(padding.MGF1(digest), digest.digest_size), digest)
        return self.private.sign(data, padding.PKCS1v15(), digest)

    def _padded(self, number):
        return number.to_bytes((self.private.key_size + 7) // 8)
