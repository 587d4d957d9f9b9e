"""The flags for what the bridge offers beyond plain WebSockets: TLS, and the drivers' page."""

import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from valleyfill.cli import options
from valleyfill.cli.options import ADDRESS, FILE, option
from valleyfill.errors import InputError, RunError
from valleyfill_client.ocpp.driver.habits import Habits
from valleyfill_client.ocpp.driver.links import USUAL_ADDRESS, Doorkeeper
from valleyfill_protos.transport import is_loopback

if TYPE_CHECKING:
    from valleyfill_client.ocpp.bridge import Bridge

log = logging.getLogger(__name__)


def tls_context(prefix: str, cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if not (cert or key):
        return None
    if not (cert and key):
        raise InputError(f"{prefix}-cert and {prefix}-key go together")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key, password="")  # Else OpenSSL would prompt.
    except OSError as error:
        raise InputError(
            f"{prefix}-cert {cert} and {prefix}-key {key} must be a certificate and its "
            f"unencrypted key, in PEM form: {error.strerror}"
        ) from None
    return context


@dataclass(frozen=True, slots=True)
class Page:
    address: str
    tls: ssl.SSLContext | None

    def check(self, state: Path | None, insecure: bool) -> None:
        if not state:
            raise InputError("--page needs --state DIR, which keeps its links")
        if not (is_loopback(self.address) or self.tls or insecure):
            raise InputError(
                f"--page-listen {self.address} is not loopback, so it needs TLS (--page-cert and "
                "--page-key), or --insecure"
            )

    @asynccontextmanager
    async def serve(self, bridge: "Bridge", state: Path) -> AsyncIterator[None]:
        from valleyfill_client.ocpp.driver.desk import Desk
        from valleyfill_client.ocpp.driver.web import serve_page

        serving = serve_page(Desk(bridge, Habits(state)), Doorkeeper(state), self.address, self.tls)
        async with AsyncExitStack() as stack:
            try:
                address = await stack.enter_async_context(serving)
            except OSError as error:
                raise RunError(f"cannot listen on {self.address}: {error.strerror}") from None
            url = f"{'https' if self.tls else 'http'}://{address}/"
            log.info("the drivers' page is at %s; `valleyfill links` prints its links", url)
            yield


@options.group(
    "page",
    option("--page", is_flag=True, help="Serve a page for each connector's driver."),
    option("--page-listen", type=ADDRESS, default=USUAL_ADDRESS, help="For their phones."),
    option("--page-cert", type=FILE, metavar="FILE", help="The certificate that phones see."),
    option("--page-key", type=FILE, metavar="FILE", help="Its key."),
)
def page(
    page: bool, page_listen: str, page_cert: Path | None, page_key: Path | None
) -> Page | None:
    if not page and (page_listen != USUAL_ADDRESS or page_cert or page_key):
        raise InputError("--page-listen, --page-cert and --page-key need --page")
    return Page(page_listen, tls_context("--page", page_cert, page_key)) if page else None
