"""Signatures and lists of signers are judged as `ssh-keygen -Y verify` judges them."""

import base64
import shutil
import subprocess
from datetime import UTC, datetime

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from qxflow import StudyError
from qxflow.store import ssh
from qxflow.store.folder import FolderBackend
from qxflow.store.signers import read_signers

MESSAGE = b"a statement\n"
MOMENT = datetime(2026, 3, 3, 12, 0, 0, 500_000, UTC)


class Keygen:
    def __init__(self, folder):
        self.folder = folder
        for kind, bits in (("ed25519", 256), ("ecdsa", 384), ("rsa", 1024)):
            self.run("-q", "-t", kind, "-b", str(bits), "-N", "", "-f", kind).check_returncode()

    def run(self, *words):
        return subprocess.run(["ssh-keygen", *words], input=MESSAGE, cwd=self.folder, capture_output=True)

    def public(self, kind):
        return " ".join((self.folder / f"{kind}.pub").read_text().split()[:2])

    def sign(self, kind, *options, namespace="qxflow"):
        return self.run("-Y", "sign", "-f", kind, "-n", namespace, *options).stdout.decode()

    def accepts(self, signature, listed, name):
        (self.folder / "signature").write_bytes(signature.encode())
        (self.folder / "signers").write_bytes(listed.encode())
        options = ["-f", "signers", "-I", name, "-n", "qxflow", "-O", f"verify-time={MOMENT:%Y%m%d%H%M%S}Z"]
        return self.run("-Y", "verify", "-s", "signature", *options).returncode == 0

    def qxflow_accepts(self, signature, name):
        """On the list that `accepts` was last given."""
        try:
            signers = read_signers(self.folder / "signers", FolderBackend(self.folder / "store"))
        except StudyError:
            return False
        return signers.name_of(ssh.signer_of(signature, MESSAGE), MOMENT, name) == name

    def decides_alike(self, signature, listed, name="me"):
        """The decision, once it is known to be shared."""
        decision = self.accepts(signature, listed, name)
        assert self.qxflow_accepts(signature, name) == decision, (listed, name, signature)
        return decision


@pytest.fixture(scope="module")
def keygen(tmp_path_factory):
    if not shutil.which("ssh-keygen"):
        pytest.skip("needs OpenSSH's ssh-keygen")
    return Keygen(tmp_path_factory.mktemp("keys"))


def body_of(signature):
    return base64.b64decode("".join(signature.splitlines()[1:-1]))


def armoured(body):
    return f"-----BEGIN SSH SIGNATURE-----\n{base64.b64encode(body).decode()}\n-----END SSH SIGNATURE-----\n"


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa", "rsa"])
def test_each_field_of_a_signature_counts(kind, keygen):
    listed, signature = f"me {keygen.public(kind)}\n", keygen.sign(kind)
    body = body_of(signature)
    fields = list(ssh._fields(body[10:]))
    algorithm, raw = ssh._fields(fields[4])

    def with_field(place, value):
        return armoured(body[:10] + ssh._packed(*fields[:place], value, *fields[place + 1 :]))

    sound = [
        signature,
        keygen.sign(kind, "-O", "hashalg=sha256"),
        armoured(body),
        f"{signature}a remark\n",
        with_field(2, b"reserved"),
        armoured(body[:9] + b"\0" + body[10:]),
    ]
    unsound = [
        keygen.sign(kind, namespace="git"),
        armoured(body[10:]),
        armoured(b"SSHSIH" + body[6:]),
        armoured(body[:9] + b"\2" + body[10:]),
        armoured(body + b"\0"),
        armoured(body + ssh._packed(fields[4])),
        armoured(body[:-1]),
        armoured(body[:10] + ssh._packed(fields[0], fields[4])),
        with_field(0, fields[0] + b"\0\0\0\0"),
        with_field(1, b"git"),
        with_field(1, b""),
        with_field(3, b"sha256"),
        with_field(3, b"sha1"),
        with_field(4, ssh._packed(b"ssh-dss", raw)),
        with_field(4, ssh._packed(b"rsa-sha2-256", raw)),
        with_field(4, ssh._packed(algorithm, raw, b"")),
        with_field(4, ssh._packed(algorithm, raw[:-1] + bytes([raw[-1] ^ 1]))),
        "".join(signature.splitlines(keepends=True)[1:]),
        "".join(signature.splitlines(keepends=True)[:-1]),
        signature.replace("U1NI", "U1*NI"),
        f" {signature}",
        "",
    ]
    assert [keygen.decides_alike(case, listed) for case in sound] == [True] * len(sound)
    assert [keygen.decides_alike(case, listed) for case in unsound] == [False] * len(unsound)


@pytest.mark.parametrize(
    ("algorithm", "digest", "sound"),
    [(b"rsa-sha2-256", hashes.SHA256(), True), (b"ssh-rsa", hashes.SHA1(), False)],
)
def test_rsa_may_sign_with_sha_256_but_not_with_sha_1(algorithm, digest, sound, keygen):
    key = ssh.load_key(keygen.folder / "rsa", str)
    inner = ssh._packed(algorithm, key.sign(ssh._signed_part(MESSAGE), padding.PKCS1v15(), digest))
    body = b"SSHSIG\0\0\0\1" + ssh._packed(ssh.public_blob(key), b"qxflow", b"", b"sha512", inner)
    assert keygen.decides_alike(armoured(body), f"me {keygen.public('rsa')}\n") == sound


ALLOWING = [
    "me KEY a comment", " \tme\tKEY\r", '"me" KEY', '"you and I,me" KEY', 'm"e"KEY', "you,me KEY", "* KEY",
    "m? KEY", "!you,* KEY", "# a remark\n\nme KEY", "nonsense\nme KEY", "you colour=red KEY\nme KEY",
    'me namespaces="git" KEY\nme KEY', 'me NameSpaces="git,qx*" KEY', 'me namespaces="a b,\\",qxflow" KEY',
    'me valid-after="20260303120000Z" KEY', 'me valid-before="20260303120000utc" KEY',
    'me valid-after="202601011200",valid-before="20270101" KEY', 'me valid-after="20260231Z" KEY',
]  # fmt: skip
REFUSING = [
    "you KEY", "Me KEY", "!me,* KEY", "*,!m* KEY", "!you KEY", "[m]e KEY", '"you, me" KEY', '"me KEY', "KEY",
    "#me KEY", "# a remark\x0cme KEY", "me ssh-rsa BLOB", "me ssh-ed25519 BLOB=", "me ssh-ed25519 *BLOB",
    "me cert-authority KEY", "me colour=red KEY", "me namespaces=qxflow KEY", "me namespaces KEY",
    'me namespaces="" KEY', 'me namespaces="*,!qxflow" KEY', 'me namespaces="[q]xflow" KEY',
    'me namespaces="qxflow", KEY', 'me namespaces="qxflow KEY', 'me namespaces="qxflow"x KEY',
    'me namespaces="git",namespaces="qxflow" KEY', 'me namespaces="qxflow" valid-after="20200101" KEY',
    'me namespaces="qxflow"valid-after="20200101" KEY', "me valid-after=20200101 KEY",
    'me valid-after="2020011" KEY', 'me valid-after="2020010112" KEY', 'me valid-after="20201301" KEY',
    'me valid-after="19700101Z" KEY', 'me valid-after="20260303120001Z" KEY',
    'me valid-before="20260303115959Z" KEY',
    'me valid-after="202603031200Z",valid-before="202603031200Z" KEY',
]  # fmt: skip


@pytest.mark.parametrize(("lines", "allowed"), [(ALLOWING, True), (REFUSING, False)])
def test_each_line_of_a_list_counts(lines, allowed, keygen):
    signature, public = keygen.sign("ed25519"), keygen.public("ed25519")
    for line in lines:
        listed = line.replace("BLOB", public.split()[1]) if "BLOB" in line else line.replace("KEY", public)
        assert keygen.decides_alike(signature, f"{listed}\n") == allowed, line


@pytest.mark.parametrize(
    ("names", "claimed", "allowed", "name"),
    [
        ("!me,*", "me", False, None),
        ("!me,*", "you", True, "you"),
        ("!me", "you", False, None),
        ("me,!me", "you", False, None),
        ("ann,bob", "bob", True, "bob"),
        ("ann,bob", "The committee", True, "ann"),
        ("*@example.org", "The committee", True, None),
    ],
)
def test_a_pattern_is_never_taken_as_a_name(names, claimed, allowed, name, keygen, tmp_path):
    (tmp_path / "signers").write_text(f"{names} {keygen.public('ed25519')}\n")
    signers = read_signers(tmp_path / "signers", FolderBackend(tmp_path / "store"))
    asked = (ssh.signer_of(keygen.sign("ed25519"), MESSAGE), MOMENT, claimed)
    assert (signers.allows(*asked), signers.name_of(*asked)) == (allowed, name)


def test_a_malformed_line_is_named(keygen, tmp_path, monkeypatch):
    warnings, public = [], keygen.public("ed25519")
    monkeypatch.setattr("qxflow.store.signers.log.warning", lambda text, fault: warnings.append(fault))
    (tmp_path / "signers").write_text(f"me {public}\nyou namespaces=qxflow {public}\n")
    assert len(read_signers(tmp_path / "signers", FolderBackend(tmp_path / "store")).listed) == 1
    assert "line 2" in warnings[0] and "with quotes" in warnings[0]
    (tmp_path / "signers").write_text(f'me valid-after="2026" {public}\n')
    with pytest.raises(StudyError, match=r"line 1 .*YYYYMMDD"):
        read_signers(tmp_path / "signers", FolderBackend(tmp_path / "store"))
