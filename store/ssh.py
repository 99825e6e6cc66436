"""Signatures in OpenSSH's SSHSIG format, which `ssh-keygen -Y verify` checks."""

import base64
import hashlib
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils

from qxflow._errors import StudyError

NAMESPACE = "qxflow"
PrivateKey = ed25519.Ed25519PrivateKey | ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
_MAGIC, _VERSION = b"SSHSIG", b"\0\0\0\1"
_BEGIN, _END = "-----BEGIN SSH SIGNATURE-----", "-----END SSH SIGNATURE-----"
_CURVE_HASHES = {256: hashes.SHA256(), 384: hashes.SHA384(), 521: hashes.SHA512()}
_RSA = b"rsa-sha2-512"
_MAKE_ONE = "To make a key, run: ssh-keygen -t ed25519"


def load_key(path: Path, passphrase: Callable[[], str]) -> PrivateKey:
    """`passphrase` is asked only for a key that has one."""
    try:
        content = path.expanduser().read_bytes().replace(b"\r\n", b"\n")
    except OSError as error:
        raise StudyError(f"Cannot read the key {path}: {error.strerror}. {_MAKE_ONE}") from None
    if b"PRIVATE KEY-----" not in content:
        raise StudyError(f"{path} is no OpenSSH private key. Give the file without .pub. {_MAKE_ONE}")
    load = serialization.load_ssh_private_key if b"OPENSSH" in content else serialization.load_pem_private_key
    locked = False
    try:
        try:
            key: object = load(content, None)
        except TypeError:
            locked = True
            key = load(content, passphrase().encode())
    except UnsupportedAlgorithm:
        raise StudyError(
            f"Cannot use the key {path}: its kind or its cipher is not supported. For another cipher, run: "
            f"ssh-keygen -p -Z aes256-ctr -f FILE"
        ) from None
    except (ValueError, TypeError):
        cause = "The passphrase does not open it" if locked else "It is damaged, or of an unknown kind"
        raise StudyError(f"Cannot use the key {path}. {cause}.") from None
    if not isinstance(key, PrivateKey):
        raise StudyError(f"{path} is not an Ed25519, ECDSA or RSA key. {_MAKE_ONE}")
    return key


def public_blob(key: PrivateKey) -> bytes:
    line = key.public_key().public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
    return base64.b64decode(line.split()[1])


def key_fingerprint(blob: bytes) -> str:
    """As `ssh-keygen -l` prints it."""
    return f"SHA256:{base64.b64encode(hashlib.sha256(blob).digest()).decode().rstrip('=')}"


def sign(key: PrivateKey, message: bytes) -> str:
    blob, signed = public_blob(key), _signed_part(message)
    kind = next(_fields(blob))
    if isinstance(key, rsa.RSAPrivateKey):
        kind, raw = _RSA, key.sign(signed, padding.PKCS1v15(), hashes.SHA512())
    elif isinstance(key, ec.EllipticCurvePrivateKey):
        pair = utils.decode_dss_signature(key.sign(signed, ec.ECDSA(_CURVE_HASHES[key.curve.key_size])))
        raw = _packed(*(number.to_bytes(number.bit_length() // 8 + 1) for number in pair))
    else:
        raw = key.sign(signed)
    body = _MAGIC + _VERSION + _packed(blob, NAMESPACE.encode(), b"", b"sha512", _packed(kind, raw))
    return "\n".join([_BEGIN, *textwrap.wrap(base64.b64encode(body).decode(), 70), _END, ""])


def signer_of(signature: str, message: bytes) -> bytes | None:
    """The public key that made this signature of this message, or None if it is no such thing."""
    try:
        body = base64.b64decode(signature.strip().removeprefix(_BEGIN).removesuffix(_END))
        blob, *_, inner = _fields(body.removeprefix(_MAGIC + _VERSION))
        (_, raw), signed = _fields(inner), _signed_part(message)
        key = serialization.load_ssh_public_key(next(_fields(blob)) + b" " + base64.b64encode(blob))
        if isinstance(key, rsa.RSAPublicKey):
            key.verify(raw, signed, padding.PKCS1v15(), hashes.SHA512())
        elif isinstance(key, ec.EllipticCurvePublicKey):
            first, second = map(int.from_bytes, _fields(raw))
            encoded = utils.encode_dss_signature(first, second)
            key.verify(encoded, signed, ec.ECDSA(_CURVE_HASHES[key.curve.key_size]))
        elif isinstance(key, ed25519.Ed25519PublicKey):
            key.verify(raw, signed)
        else:
            return None
    except (ValueError, StopIteration, InvalidSignature, UnsupportedAlgorithm):
        return None
    return blob


def _signed_part(message: bytes) -> bytes:
    return _MAGIC + _packed(NAMESPACE.encode(), b"", b"sha512", hashlib.sha512(message).digest())


def _packed(*fields: bytes) -> bytes:
    return b"".join(len(field).to_bytes(4) + field for field in fields)


def _fields(packed: bytes) -> Iterator[bytes]:
    while packed:
        end = 4 + int.from_bytes(packed[:4])
        yield packed[4:end]
        packed = packed[end:]
