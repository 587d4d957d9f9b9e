"""Where the backend is. It needs no extra, so that the command's flags can be read without one."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit

from valleyfill_protos.transport import is_loopback


@dataclass(frozen=True, slots=True)
class Backend:
    url: str
    tls: ssl.SSLContext | None

    @classmethod
    def at(cls, url: str, authority: Path | None) -> "Backend":
        """Raises `ValueError`. Its text leaves the URL out, which may hold a secret."""
        parts = urlsplit(url)
        if parts.scheme not in ("ws", "wss") or not parts.hostname or parts.port == 0:
            raise ValueError("it must be a URL such as wss://backend.example/ocpp")
        if "@" in parts.netloc or parts.fragment:
            raise ValueError("it takes no password and no #; each charger brings its own password")
        if parts.scheme == "ws":
            if authority:
                raise ValueError("a certificate authority is of use only with wss://")
            return cls(url, None)
        try:
            return cls(url, ssl.create_default_context(cafile=authority))
        except OSError as error:
            raise ValueError(f"{authority} is no certificate in PEM: {error.strerror}") from None

    @property
    def is_exposed(self) -> bool:
        """Whether others could read passwords and cards on their way to it."""
        host = urlsplit(self.url).hostname or ""
        return not (self.tls or is_loopback(f"[{host}]:1" if ":" in host else f"{host}:1"))

    def url_of(self, charger_id: str) -> str:
        url = urlsplit(self.url)
        path = f"{url.path.rstrip('/')}/{quote(charger_id, safe='*=:+@')}"
        return url._replace(path=path).geturl()
