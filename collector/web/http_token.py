"""The secret that the HTTP side asks for once it listens beyond loopback."""

import secrets
from pathlib import Path

from idlecast.runtime.errors import InputError
from idlecast.runtime.folders import exclusive, prepare_folder, write_private

TOKEN_FILE = "http-token"
SHORTEST = 16


def http_token(data_dir: Path) -> str:
    """Made on first use. To replace it, delete the file and restart the collector."""
    path = data_dir / TOKEN_FILE
    if not path.exists():
        with exclusive(prepare_folder(data_dir), TOKEN_FILE, wait=True):
            if not path.exists():
                write_private(path, f"{secrets.token_urlsafe(32)}\n".encode())
    token = path.read_text("ascii", "replace").strip()
    if len(token) < SHORTEST or not (token.isascii() and token.isprintable()):
        raise InputError(f"{path} must hold one line of {SHORTEST} or more ASCII characters; delete it for a new one")
    return token
