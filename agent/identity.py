"""This host's random id and, once it has joined a fleet, its login."""

import secrets
from pathlib import Path

import msgspec

from idlecast.protocol.access import Token
from idlecast.protocol.messages import Id
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.folders import write_private

IDENTITY_FILE = "identity.json"


class Identity(msgspec.Struct, frozen=True):
    host: Id
    token: Token | None = None


def read_identity(folder: Path) -> Identity | None:
    path = folder / IDENTITY_FILE
    try:
        return msgspec.json.decode(path.read_bytes(), type=Identity)
    except FileNotFoundError:
        return None
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise Failure(f"{path} is damaged; join again with a token, or run `idlecast reset-identity`") from None


def identity_from(token: Token | None) -> Identity:
    if token is None:
        return Identity(secrets.token_hex(6))
    if token.host is None:
        raise InputError("this token is not a host's; ask for one made with plain `idlecast enroll`")
    return Identity(token.host, token)


def new_identity(folder: Path, token: Token | None = None) -> Identity:
    identity = identity_from(token)
    write_private(folder / IDENTITY_FILE, msgspec.json.encode(identity))
    return identity
