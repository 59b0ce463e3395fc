"""A throwaway certificate authority."""

import datetime
import ipaddress
import ssl
import tempfile
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .keys import private_pem


@dataclass(frozen=True)
class Certificate:
    """PEM files. The bundle holds the key and then the certificate."""

    cert_file: Path
    key_file: Path
    bundle_file: Path
    ca_file: Path

    def server_context(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.cert_file, self.key_file)
        return context


class Authority:
    """Keeps its files in a new folder under `parent`. A second authority gives a test a wrong certificate."""

    def __init__(self, parent):
        self._folder = Path(tempfile.mkdtemp(prefix="ca-", dir=parent))
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(self._folder.name)
        signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        self.ca_file = self._folder / "ca.pem"
        self.ca_file.write_bytes(
            self._sign(self._name, self._key, 30, [x509.BasicConstraints(True, None), signs_certificates], [])
        )

    def issue(self, name="localhost", *, hosts=("localhost", "127.0.0.1"), expired=False):
        """A certificate for a server or a client, with `name` as its common name."""
        key = ec.generate_private_key(ec.SECP256R1())
        extensions = [
            x509.SubjectAlternativeName([_host(host) for host in hosts]),
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ]
        pem = self._sign(_name(name), key, -1 if expired else 30, [x509.BasicConstraints(False, None)], extensions)
        folder = Path(tempfile.mkdtemp(prefix="issued-", dir=self._folder))
        issued = Certificate(folder / "cert.pem", folder / "key.pem", folder / "bundle.pem", self.ca_file)
        issued.cert_file.write_bytes(pem)
        issued.key_file.write_bytes(private_pem(key))
        issued.bundle_file.write_bytes(private_pem(key) + pem)
        return issued

    def as_a_server(self):
        """A self-signed certificate with CA:TRUE, as `openssl req -x509` makes one, for 127.0.0.1."""
        hosts = x509.SubjectAlternativeName([_host("127.0.0.1")])
        pem = self._sign(self._name, self._key, 30, [x509.BasicConstraints(True, None)], [hosts])
        folder = Path(tempfile.mkdtemp(prefix="own-", dir=self._folder))
        own = Certificate(folder / "cert.pem", folder / "key.pem", folder / "bundle.pem", folder / "cert.pem")
        own.cert_file.write_bytes(pem)
        own.key_file.write_bytes(private_pem(self._key))
        return own

    def client_context(self, certificate=None):
        """Trusts this authority alone, and presents `certificate` if there is one."""
        context = ssl.create_default_context(cafile=self.ca_file)
        if certificate:
            context.load_cert_chain(certificate.cert_file, certificate.key_file)
        return context

    def _sign(self, subject, key, days_left, critical, others):
        now = datetime.datetime.now(datetime.UTC)
        builder = (
            x509.CertificateBuilder()
            .issuer_name(self._name)
            .subject_name(subject)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - datetime.timedelta(days=2))
            .not_valid_after(now + datetime.timedelta(days=days_left))
        )
        for extension in [*critical, *others, x509.SubjectKeyIdentifier.from_public_key(key.public_key())]:
            builder = builder.add_extension(extension, critical=extension in critical)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def _name(common_name):
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host(host):
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
