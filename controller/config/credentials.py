"""The secrets and certificates that settings point at. No message quotes their contents."""

import os
import ssl
from pathlib import Path

from controller.config.fields import Tls
from controller.errors import InputError


def read_secret(what: str, path: Path | None, credential: str | None) -> str | None:
    """From a file, or from the systemd credential of that name."""
    if credential:
        folder = os.environ.get("CREDENTIALS_DIRECTORY")
        if not folder:
            raise InputError(
                f"the {what} is a credential, but systemd passed none; "
                f"add LoadCredential={credential}:PATH to the unit"
            )
        path = Path(folder, credential)
    if path is None:
        return None
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"cannot read the {what} ({path}): {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"the {what} in {path} is not UTF-8 text") from None


def tls_context(server: str, tls: Tls) -> ssl.SSLContext:
    what, path = "certificate authority", tls.ca_file
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.cert_file:
            what, path = "client certificate or its key", tls.cert_file
            # With no passphrase given, OpenSSL would ask on the terminal for an encrypted key.
            context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    except OSError as error:
        raise InputError(f"cannot read the {server} {what} ({path}): {error.strerror}") from None
    return context
