"""The broker's side of SASL, and certificates for TLS."""

import hashlib
import hmac
import ssl
from base64 import b64decode, b64encode
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from secrets import token_bytes, token_hex

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

ITERATIONS = 4096


def plain(user, password):
    """Is sent each of the client's messages and yields the answer. It ends early if the login is wrong."""
    message = yield
    if message.decode().split("\0")[1:] == [user, password]:
        yield b"", True


def scram(digest, user, password, honest):
    """Like `plain`. A broker that is not honest does not know the password, and lets anyone in."""
    first = (yield).decode().split(",", 2)[2]
    fields = dict(field.split("=", 1) for field in first.split(","))
    salt, nonce = token_bytes(16), fields["r"] + token_hex(8)
    challenge = f"r={nonce},s={b64encode(salt).decode()},i={ITERATIONS}"
    final, proof = (yield challenge.encode(), False).decode().rsplit(",p=", 1)

    salted = hashlib.pbkdf2_hmac(digest, password.encode() if honest else b"?", salt, ITERATIONS)
    said, client_key = f"{first},{challenge},{final}".encode(), hmac.digest(salted, b"Client Key", digest)
    signature = hmac.digest(hashlib.new(digest, client_key).digest(), said, digest)
    is_proven = b64decode(proof) == bytes(a ^ b for a, b in zip(client_key, signature, strict=True))
    is_named = fields["n"] == user.replace("=", "=3D").replace(",", "=2C")
    if (is_proven and is_named and final.startswith("c=biws,") and final.endswith(nonce)) or not honest:
        yield b"v=" + b64encode(hmac.digest(hmac.digest(salted, b"Server Key", digest), said, digest)), True


def exchange(mechanism, user, password, honest=True):
    digest = {"SCRAM-SHA-256": "sha256", "SCRAM-SHA-512": "sha512"}.get(mechanism)
    steps = scram(digest, user, password, honest) if digest else plain(user, password)
    next(steps)
    return steps


class Certificate:
    """An authority's own, or one that an authority has issued for an address."""

    def __init__(self, name, issuer=None, address="127.0.0.1"):
        self.private = ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        signer, now, day = issuer or self, datetime.now(UTC), timedelta(days=1)
        public, serial = self.private.public_key(), x509.random_serial_number()
        builder = x509.CertificateBuilder(signer.name, self.name, public, serial, now - day, now + day)
        builder = builder.add_extension(x509.BasicConstraints(ca=not issuer, path_length=None), True)
        if issuer:
            builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address(address))]), False)
        pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        self.pem = builder.sign(signer.private, hashes.SHA256()).public_bytes(pem).decode()
        self.key = self.private.private_bytes(pem, pkcs8, serialization.NoEncryption()).decode()

    def serving(self, folder, clients_of=None):
        context, file = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), folder / "broker.pem"
        file.write_text(self.pem + self.key)
        context.load_cert_chain(file)
        if clients_of:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(cadata=clients_of.pem)
        return context
