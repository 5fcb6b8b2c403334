"""A key and a certificate for one cluster, which all of its connections must hold."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from distributed import Security

from bbdask.errors import StorageError

_NAME = "dask-internal"


def new_keys(folder: Path) -> Security:
    """TLS for every role, from files that only the user can read."""
    key, now = rsa.generate_private_key(public_exponent=65537, key_size=2048), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _NAME)])
    # Dask's own is valid from this second, so a node whose clock lags would refuse it.
    since, until = now - timedelta(days=7), now + timedelta(days=365)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(since)
        .not_valid_after(until)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(_NAME)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    paths = {
        "cert": _write(folder / "tls_cert", certificate.public_bytes(pem)),
        "key": _write(
            folder / "tls_key", key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
        ),
    }
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{kind}": path for role in roles for kind, path in paths.items()}
    return Security(require_encryption=True, tls_ca_file=paths["cert"], **files)


def _write(path: Path, content: bytes) -> str:
    try:
        path.touch(mode=0o600)
        path.write_bytes(content)
    except OSError as error:
        raise StorageError(f"cannot write {str(path)!r}: {error.strerror}") from error
    return str(path)
