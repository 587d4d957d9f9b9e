"""A small certificate authority for mutual TLS.

Its folder holds ca.pem and ca-key.pem, and for each holder a folder of ca.pem, cert.pem and
key.pem. A certificate is for a server or for a client, never for both, so that no gateway can pose
as its transformer.
"""

import ipaddress
import logging
import os
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from valleyfill.errors import InputError, RunError
from valleyfill_protos.limits import MAX_ID_BYTES
from valleyfill_server.rpc.rights import Rights

log = logging.getLogger(__name__)

AUTHORITY_DAYS = 7305
DAYS = 730
RENEW_DAYS = 30
MAX_RIGHTS_BYTES = 32_000
"""Well below the size at which a handshake refuses a certificate."""

_BACKDATED = timedelta(days=1)
"""So that a peer whose clock is behind accepts a new certificate."""
_NEW_AUTHORITY = "make a new authority with `valleyfill certs init`"
_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,63}", re.ASCII)
_HOST = re.compile(r"[\w-]+(\.[\w-]+)*", re.ASCII)


def init(folder: Path, hosts: Sequence[str], days: int = DAYS) -> None:
    """Make an authority, and with it the folders `server` and `operator`."""
    _host_names(hosts)
    for name in ("ca.pem", "ca-key.pem", "server", "operator"):
        _check_vacant(folder / name)
    authority = Authority.create(folder)
    authority.issue_server("server", hosts, days)
    authority.issue_client("operator", Rights(operator=True), days)


def rights_for(patterns: Sequence[str], operator: bool) -> Rights:
    """A pattern is an EV's id, or the beginning of ids and a star."""
    for pattern in patterns:
        if not (pattern.isprintable() and 0 < len(pattern.encode()) <= MAX_ID_BYTES):
            raise InputError(f"--ev {pattern!r} must be 1 to {MAX_ID_BYTES} bytes of plain text")
    return Rights(
        frozenset(pattern for pattern in patterns if not pattern.endswith("*")),
        tuple(pattern[:-1] for pattern in patterns if pattern.endswith("*")),
        operator,
    )


def check_dates(folder: Path) -> None:
    """No handshake can succeed unless the holder's certificate and an authority's are valid now."""
    # What does not parse is left to gRPC, which takes more than this library does.
    with suppress(ValueError):
        authorities = x509.load_pem_x509_certificates((folder / "ca.pem").read_bytes())
        _check_any_valid(folder / "ca.pem", authorities, _NEW_AUTHORITY)
    with suppress(ValueError):
        own = x509.load_pem_x509_certificate((folder / "cert.pem").read_bytes())
        _check_any_valid(folder / "cert.pem", [own], "renew it with `valleyfill certs issue`")


def _check_any_valid(path: Path, certificates: Sequence[x509.Certificate], remedy: str) -> None:
    now = datetime.now(UTC)
    if any(each.not_valid_before_utc <= now <= each.not_valid_after_utc for each in certificates):
        return
    newest = max(certificates, key=lambda each: each.not_valid_after_utc)
    clock = f"this clock, which says {_minute(now)}"
    if now < (since := newest.not_valid_before_utc):
        raise RunError(f"{path} is not valid until {_minute(since)}; check {clock}")
    until = _minute(newest.not_valid_after_utc)
    raise RunError(f"{path} expired at {until}; {remedy}, or check {clock}")


def _minute(time: datetime) -> str:
    return time.isoformat(" ", "minutes")


def check_server(folder: Path) -> None:
    """gRPC would serve with any certificate, and only the gateways would learn that it is bad."""
    path = folder / "cert.pem"
    try:
        certificate = x509.load_pem_x509_certificate(path.read_bytes())
    except ValueError:
        raise InputError(f"{path} is damaged") from None
    for extension in certificate.extensions:
        purposes = extension.value
        if (
            isinstance(purposes, x509.ExtendedKeyUsage)
            and ExtendedKeyUsageOID.SERVER_AUTH not in purposes
        ):
            raise InputError(f"{path} is a client's certificate; give --tls the server's folder")
    until = certificate.not_valid_after_utc
    if until < datetime.now(UTC) + timedelta(RENEW_DAYS):
        log.warning(
            "gateways accept %s only until %s; renew it with `valleyfill certs issue --host`",
            path,
            _minute(until),
        )


@dataclass(frozen=True)
class Authority:
    folder: Path
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls, folder: Path) -> "Authority":
        key = ec.generate_private_key(ec.SECP256R1())
        name = _subject(f"valleyfill authority {secrets.token_hex(4)}")
        certificate = (
            _draft(name, name, key, AUTHORITY_DAYS)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(signs_certificates=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _write_key(folder / "ca-key.pem", key)
        _write_certificate(folder / "ca.pem", certificate)
        return cls(folder, key, certificate)

    @classmethod
    def open(cls, folder: Path) -> "Authority":
        try:
            key = serialization.load_pem_private_key((folder / "ca-key.pem").read_bytes(), None)
            certificate = x509.load_pem_x509_certificate((folder / "ca.pem").read_bytes())
        except OSError as error:
            raise InputError(
                f"cannot read {error.filename}: {error.strerror}; "
                "give the folder that `valleyfill certs init` made"
            ) from None
        except (TypeError, ValueError):
            raise InputError(f"ca.pem or ca-key.pem in {folder} is damaged or encrypted") from None
        fits = key.public_key() == certificate.public_key()
        if not (fits and isinstance(key, ec.EllipticCurvePrivateKey)):
            raise InputError(f"ca.pem and ca-key.pem in {folder} are not a pair from `certs init`")
        _check_any_valid(folder / "ca.pem", [certificate], _NEW_AUTHORITY)
        return cls(folder, key, certificate)

    def issue_server(self, name: str, hosts: Sequence[str], days: float = DAYS) -> Path:
        return self._issue(name, _host_names(hosts), ExtendedKeyUsageOID.SERVER_AUTH, days)

    def issue_client(self, name: str, rights: Rights, days: float = DAYS) -> Path:
        uris = rights.uris()
        if sum(len(uri) + 4 for uri in uris) > MAX_RIGHTS_BYTES:
            raise InputError("too many ids for one certificate; use a prefix, as in --ev 'depot-*'")
        names = [x509.UniformResourceIdentifier(uri) for uri in uris]
        return self._issue(name, names, ExtendedKeyUsageOID.CLIENT_AUTH, days)

    def _issue(
        self,
        name: str,
        alternative_names: Sequence[x509.GeneralName],
        purpose: x509.ObjectIdentifier,
        days: float,
    ) -> Path:
        if not _NAME.fullmatch(name):
            raise InputError(f"the name {name!r} must be 1 to 64 letters, digits, '.', '-' or '_'")
        folder, key = self.folder / name, ec.generate_private_key(ec.SECP256R1())
        _check_vacant(folder)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        certificate = (
            _draft(_subject(name), self.certificate.subject, key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(x509.SubjectAlternativeName(alternative_names), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self.key, hashes.SHA256())
        )
        folder.mkdir(mode=0o700)
        _write_key(folder / "key.pem", key)
        _write_certificate(folder / "cert.pem", certificate)
        _write_certificate(folder / "ca.pem", self.certificate)
        return folder


def _host_names(hosts: Sequence[str]) -> list[x509.GeneralName]:
    names: list[x509.GeneralName] = []
    for host in hosts:
        try:
            names.append(x509.IPAddress(ipaddress.ip_address(host)))
        except ValueError:
            if not _HOST.fullmatch(host):
                raise InputError(
                    f"--host {host!r} must be a host name or an IP address, without a port"
                ) from None
            names.append(x509.DNSName(host))
    return names


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, days: float
) -> x509.CertificateBuilder:
    now, public_key = datetime.now(UTC), key.public_key()
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(public_key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + timedelta(days))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
    )


def _key_usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _check_vacant(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} already exists; choose another name, or move it away")


def _write_key(path: Path, key: ec.EllipticCurvePrivateKey) -> None:
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    # The mode is set as the file is made, so that nobody else can open it in between.
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(pem)


def _write_certificate(path: Path, certificate: x509.Certificate) -> None:
    with path.open("xb") as file:
        file.write(certificate.public_bytes(serialization.Encoding.PEM))
