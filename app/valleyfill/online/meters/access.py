"""What both transports need to get at a meter, and their words for failing to."""

import os
import socket
import ssl
from pathlib import Path
from urllib.parse import unquote

from valleyfill.errors import InputError
from valleyfill.inputs import Meter

PASSWORD_VARIABLE = "VALLEYFILL_METER_PASSWORD"


class MeterFault(Exception):
    """Its text is the same each time that it happens, so that it is logged once."""


News = bytes | MeterFault | None
"""A payload, what has gone wrong, or None when that has mended."""


def login(meter: Meter) -> tuple[str, str] | None:
    """The environment's password goes only to a meter whose URL names a user and no password."""
    user, password = meter.url.username, meter.url.password
    if user is None:
        return None
    return unquote(user), unquote(password) if password else os.environ.get(PASSWORD_VARIABLE, "")


def trust(ca: Path | None) -> ssl.SSLContext:
    """In the system's authorities, and in this one."""
    context = ssl.create_default_context()
    try:
        if ca:
            context.load_verify_locations(ca)
    except ssl.SSLError:
        raise InputError(f"--meter-ca {ca} holds no certificate in PEM") from None
    except OSError as error:
        raise InputError(f"--meter-ca {ca} can't be read: {error.strerror}") from None
    return context


def unreachable(error: BaseException | None = None) -> MeterFault:
    """A peer that goes away fails in many ways in turn, which are all one fault."""
    while error:
        if isinstance(error, ssl.SSLCertVerificationError):
            cause = getattr(error, "verify_message", "it is not valid")
            return MeterFault(f"its certificate is not trusted ({cause}); see --meter-ca")
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            return MeterFault("TLS with it fails; check the scheme and the port")
        if isinstance(error, socket.gaierror):
            return MeterFault("its host name is not known")
        error = error.__cause__
    return MeterFault("it can't be reached, or does not answer")
