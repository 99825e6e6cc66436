"""Signatures in OpenSSH's SSHSIG format, which `ssh-keygen -Y verify` checks."""

import base64
import hashlib
import os
import re
import textwrap
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils

from qxflow._errors import StudyError

NAMESPACE = "qxflow"
PrivateKey = ed25519.Ed25519PrivateKey | ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
PublicKey = ed25519.Ed25519PublicKey | ec.EllipticCurvePublicKey | rsa.RSAPublicKey
_KINDS = re.compile(rb"ssh-ed25519|ssh-rsa|ecdsa-sha2-nistp(256|384|521)")
_MAGIC, _VERSION = b"SSHSIG", b"\0\0\0\1"
_BEGIN, _END = "-----BEGIN SSH SIGNATURE-----", "-----END SSH SIGNATURE-----"
_CURVE_HASHES = {256: hashes.SHA256(), 384: hashes.SHA384(), 521: hashes.SHA512()}
_RSA = b"rsa-sha2-512"
_RSA_HASHES = {b"rsa-sha2-256": hashes.SHA256(), _RSA: hashes.SHA512()}
_FEWEST_RSA_BITS = 1024
_MAKE_ONE = "To make a key, run: ssh-keygen -t ed25519"


def passphrase_from_environment() -> str:
    """Give a key's passphrase where nobody can be asked for it."""
    if not (passphrase := os.environ.get("QXFLOW_KEY_PASSPHRASE")):
        raise StudyError(
            "The key has a passphrase, and there is no terminal to ask in. Set QXFLOW_KEY_PASSPHRASE."
        )
    return passphrase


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
    return _blob_of(key.public_key())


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
    armour = re.match(rf"{_BEGIN}\n(.*?)\n{_END}", signature, re.DOTALL)
    try:
        body = _from_base64(re.sub(r"\s", "", armour[1] if armour else "", flags=re.ASCII))
        if body[:6] != _MAGIC or body[6:10] > _VERSION:
            return None
        blob, namespace, _reserved, hash_name, inner = _fields(body[10:])
        if namespace != NAMESPACE.encode() or hash_name not in (b"sha256", b"sha512"):
            return None
        key, (kind, raw) = _public_key(blob), _fields(inner)
        signed = _signed_part(message, hash_name)
        if isinstance(key, rsa.RSAPublicKey):
            if kind not in _RSA_HASHES or key.key_size < _FEWEST_RSA_BITS:
                return None
            padded = raw.rjust((key.key_size + 7) // 8, b"\0")
            key.verify(padded, signed, padding.PKCS1v15(), _RSA_HASHES[kind])
        elif kind != next(_fields(blob)):
            return None
        elif isinstance(key, ec.EllipticCurvePublicKey):
            first, second = (int.from_bytes(number, signed=True) for number in _fields(raw))
            encoded = utils.encode_dss_signature(first, second)
            key.verify(encoded, signed, ec.ECDSA(_CURVE_HASHES[key.curve.key_size]))
        else:
            key.verify(raw, signed)
    except (ValueError, InvalidSignature):
        return None
    return _blob_of(key)


def listed_key(kind: str, encoded: str) -> bytes | None:
    """The public key in two words of a .pub file, or None if they hold none."""
    try:
        blob = _from_base64(encoded)
        if next(_fields(blob), None) != (b"ssh-rsa" if kind.encode() in _RSA_HASHES else kind.encode()):
            return None
        # A key of another kind is well listed, though it can have signed no approval.
        return _blob_of(_public_key(blob)) if _KINDS.fullmatch(next(_fields(blob))) else blob
    except ValueError:
        return None


def _public_key(blob: bytes) -> PublicKey:
    if _KINDS.fullmatch(kind := next(_fields(blob), b"")):
        with suppress(UnsupportedAlgorithm, NotImplementedError):
            key = serialization.load_ssh_public_key(kind + b" " + base64.b64encode(blob))
            if isinstance(key, PublicKey):
                return key
    raise ValueError("not an Ed25519, ECDSA or RSA key")


def _blob_of(key: PublicKey) -> bytes:
    line = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
    return base64.b64decode(line.split()[1])


def _from_base64(text: str) -> bytes:
    """Python's decoder passes over stray letters and bits, and OpenSSH's does not."""
    if base64.b64encode(decoded := base64.b64decode(text)).decode() != text:
        raise ValueError("not base64")
    return decoded


def _signed_part(message: bytes, hash_name: bytes = b"sha512") -> bytes:
    digest = hashlib.new(hash_name.decode(), message).digest()
    return _MAGIC + _packed(NAMESPACE.encode(), b"", hash_name, digest)


def _packed(*fields: bytes) -> bytes:
    return b"".join(len(field).to_bytes(4) + field for field in fields)


def _fields(packed: bytes) -> Iterator[bytes]:
    while packed:
        end = 4 + int.from_bytes(packed[:4])
        if end > len(packed):
            raise ValueError("a field is cut short")
        yield packed[4:end]
        packed = packed[end:]
