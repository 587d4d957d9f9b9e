"""Keep a session with the transformer open, reconnecting for as long as it takes."""

import asyncio
import logging
import re
import ssl
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from random import Random
from typing import Any, Protocol

import grpc

from valleyfill_protos import wire
from valleyfill_protos.messages import ProtocolError, Reply, View
from valleyfill_protos.transport import TlsFiles, open_channel, split_address
from valleyfill_protos.v1 import transformer_pb2 as pb
from valleyfill_protos.v1.transformer_pb2_grpc import TransformerStub

log = logging.getLogger("valleyfill_client")

FIRST_BACKOFF_S = 0.1
LONGEST_BACKOFF_S = 4.0
REFUSED_BACKOFF_S = 10.0
FINISHED_S = 2.0
"""After a fixed horizon, a host has this long to leave before its gateway looks for another."""
_REFUSALS = {
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.UNIMPLEMENTED,
}
_TLS_FAULTS = {
    "hostname verification": "its certificate is for another host name",
    "certificate has expired": "its certificate has expired, or this clock is wrong",
    "certificate is not yet valid": "its certificate is not yet valid, or this clock is wrong",
    "unsupported certificate purpose": "its certificate is not a server's",
    "certificate_verify_failed": "its certificate is not from the authority in our ca.pem",
    "wrong_version_number": "it speaks plain text, not TLS",
    "failed to create security handshaker": "our key.pem, cert.pem and ca.pem do not fit together",
}
"""gRPC gives each as UNAVAILABLE, like an absent server, so only its words tell them apart."""
_HUNG_UP = re.compile("failed to connect.*(socket closed|reset by peer|broken pipe)")
_HANDSHAKE_S = 3.0


class End(Protocol):
    """The gateway's end of the link."""

    def on_view(self, view: View) -> None: ...

    def on_loss(self, refusal: str | None) -> None: ...

    def take_reply(self) -> Reply | None: ...


class Link:
    def __init__(self, address: str, tls: TlsFiles | None, end: End) -> None:
        self._address, self._tls, self._end = address, tls, end
        self._session = ""
        self._news = asyncio.Event()
        self._random = Random()
        self._backoff_s = FIRST_BACKOFF_S
        self._complaint: str | None = None

    def wake(self) -> None:
        """There may be a reply to send."""
        self._news.set()

    async def run(self) -> None:
        """Until cancelled."""
        while True:
            refusal = None
            try:
                with _releasing_calls():
                    cause = await self._converse()
            except grpc.aio.AioRpcError as error:
                cause = error.details() or error.code().name
                refusal = await refusal_in(error, self._address, self._tls)
            except ProtocolError as error:
                cause = refusal = f"it broke the protocol: {error}"
            except Exception as error:  # Whatever it was, the EVs need their link, or to fall back.
                log.exception("the session failed")
                cause = refusal = repr(error)
            self._end.on_loss(refusal)
            if cause and self._complaint is None:
                self._complaint = cause
                log.info("waiting for the transformer at %s (%s)", self._address, cause)
            backoff_s = REFUSED_BACKOFF_S if refusal else self._backoff_s if cause else FINISHED_S
            self._backoff_s = min(2 * self._backoff_s, LONGEST_BACKOFF_S)
            # The jitter keeps the gateways of a restarted transformer from all coming at once.
            await asyncio.sleep(backoff_s * self._random.uniform(0.5, 1))

    async def _converse(self) -> str | None:
        """Why the session ended. None if a fixed horizon has finished, which is no fault."""
        # A new channel each time, as gRPC's own backoff would come on top of this one.
        async with open_channel(self._address, self._tls) as channel:
            stub: Any = TransformerStub(channel)
            views = stub.Broadcast(pb.Hello(previous_session=self._session))
            report = reporting = None
            try:
                # One reader for the whole stream: cancelling a read leaks native memory.
                while (message := await views.read()) is not grpc.aio.EOF:
                    view = wire.decode_view(message)
                    if report is None:
                        self._session, self._complaint = view.session, None
                        report = stub.Report()
                        reporting = asyncio.create_task(self._report(report, views.cancel))
                    if view.heard:
                        self._backoff_s = FIRST_BACKOFF_S
                    self._end.on_view(view)
                    del message, view  # Megabytes, which would stay until the next one comes.
                return None
            except asyncio.CancelledError:
                task = asyncio.current_task()
                if task and task.cancelling():
                    raise
            finally:
                if report and reporting:
                    report.cancel()
                    await asyncio.wait([reporting])
            if reporting and (error := reporting.result()):
                raise error
            return "it ended the session"

    async def _report(self, report: Any, hang_up: Callable[[], object]) -> Exception | None:
        """Send replies until the call ends, and give its error."""
        # Not by the call's `add_done_callback`, which would make it refer to itself.
        writer = asyncio.create_task(self._write(report))
        try:
            with suppress(asyncio.CancelledError), _releasing_calls():
                await report
        except grpc.aio.AioRpcError as error:
            return error.with_traceback(None)
        finally:
            writer.cancel()
            hang_up()
            await asyncio.wait([writer])
        return None

    async def _write(self, report: Any) -> None:
        # The call's own status says why it has ended.
        ended = asyncio.CancelledError, asyncio.InvalidStateError, grpc.aio.AioRpcError
        with suppress(*ended), _releasing_calls():
            while not report.done():
                self._news.clear()
                if reply := self._end.take_reply():
                    await report.write(wire.encode_reply(reply))
                else:
                    await self._news.wait()


@contextmanager
def _releasing_calls() -> Iterator[None]:
    """A closed channel keeps its socket while a call is referred to, as by an error's frames."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        raise


async def refusal_in(error: grpc.aio.AioRpcError, address: str, tls: TlsFiles | None) -> str | None:
    """Why trying again is of no use until somebody changes something. None if it may be."""
    if error.code() in _REFUSALS:
        return error.details() or error.code().name
    details = (error.details() or "").lower()
    for words, fault in _TLS_FAULTS.items():
        if words in details:
            return fault
    if _HUNG_UP.search(details) and await _turns_away(address, tls):
        if tls is None:
            return "it speaks TLS; give --tls DIR, made by `valleyfill certs`"
        return "our cert.pem has expired, is from another authority, or is not a client's"
    return None


async def _turns_away(address: str, tls: TlsFiles | None) -> bool:
    """Whether a TLS server is there, and still hangs up on us.

    A server that dislikes a client hangs up without a word. So does one that is dying, and a
    tunnel with nothing behind it, but those complete no handshake.
    """
    anyone = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Nothing is sent to it, or believed of it.
    anyone.check_hostname, anyone.verify_mode = False, ssl.CERT_NONE
    anyone.set_alpn_protocols(["h2"])
    try:
        async with asyncio.timeout(_HANDSHAKE_S):
            _, writer = await asyncio.open_connection(*split_address(address), ssl=anyone)
            writer.transport.abort()
            # It may have come up only just now.
            async with open_channel(address, tls) as channel:
                check: Any = channel.unary_unary("/grpc.health.v1.Health/Check")
                await check(b"")
    except grpc.aio.AioRpcError as error:
        return bool(_HUNG_UP.search((error.details() or "").lower()))
    except OSError:
        pass
    return False
