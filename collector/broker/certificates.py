"""The fleet's own certificate authority, and the broker's certificate from it."""

import ipaddress
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from idlecast.collector.broker.logins import AUTHORITY_FILE
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import exclusive, write_private

# Volunteers' clocks can be years wrong and nobody renews their tokens, so trust does not hang on the date.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_TO = datetime(2099, 1, 1, tzinfo=UTC)
_AUTHORITY_NAME = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "idlecast fleet authority")])


def _pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.PEM)


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    plain = serialization.NoEncryption()
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, plain)


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, signer: ec.EllipticCurvePrivateKey
) -> x509.CertificateBuilder:
    is_authority = key is signer
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(
            _AUTHORITY_NAME, subject, key.public_key(), x509.random_serial_number(), _VALID_FROM, _VALID_TO
        )
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
    )


def read_authority(path: Path) -> tuple[ec.EllipticCurvePrivateKey, x509.Certificate]:
    """A changed byte often still parses, so the certificate must verify itself, and the key must be its own."""
    content = path.read_bytes()
    try:
        key = serialization.load_pem_private_key(content, None)
        certificate = x509.load_pem_x509_certificate(content)
        certificate.verify_directly_issued_by(certificate)
        public_key = certificate.public_key()
        if not isinstance(key, ec.EllipticCurvePrivateKey) or not isinstance(public_key, ec.EllipticCurvePublicKey):
            raise ValueError("not an elliptic-curve key")
        algorithm = ec.ECDSA(hashes.SHA256())
        public_key.verify(key.sign(content, algorithm), content, algorithm)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        raise Failure(f"{path} is damaged; restore it from a backup, as every token trusts it") from None
    return key, certificate


def _authority(folder: Path) -> tuple[ec.EllipticCurvePrivateKey, x509.Certificate]:
    path = folder / AUTHORITY_FILE
    with exclusive(folder, "authority", wait=True):
        if not path.exists():
            new = ec.generate_private_key(ec.SECP256R1())
            write_private(path, _key_pem(new) + _pem(_draft(_AUTHORITY_NAME, new, new).sign(new, hashes.SHA256())))
    return read_authority(path)


def authority_pem(folder: Path) -> str:
    """The certificate that tokens carry. The authority is made on first use."""
    return _pem(_authority(folder)[1]).decode()


def _alternative_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name.encode("idna").decode())


def issue_server_certificate(folder: Path, names: Iterable[str], path: Path) -> None:
    """Writes a new key and its certificate for these host names and addresses to one file."""
    signer, _ = _authority(folder)
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = (
        _draft(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "idlecast broker")]), key, signer)
        .add_extension(x509.SubjectAlternativeName(map(_alternative_name, sorted(set(names)))), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(signer, hashes.SHA256())
    )
    write_private(path, _key_pem(key) + _pem(certificate))
