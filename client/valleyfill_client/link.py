"""Keep a session with the transformer open, reconnecting for as long as it takes."""

import asyncio
import logging
from collections.abc import Callable
from random import Random
from typing import Any, Protocol

import grpc

from valleyfill_protos import wire
from valleyfill_protos.messages import ProtocolError, Reply, View
from valleyfill_protos.transport import TlsFiles, open_channel
from valleyfill_protos.v1 import transformer_pb2 as pb
from valleyfill_protos.v1.transformer_pb2_grpc import TransformerStub

log = logging.getLogger("valleyfill_client")

FIRST_BACKOFF_S = 0.1
LONGEST_BACKOFF_S = 4.0
REFUSED_BACKOFF_S = 10.0
_REFUSALS = {
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.UNIMPLEMENTED,
}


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
                await self._converse()
            except grpc.aio.AioRpcError as error:
                cause = error.details() or error.code().name
                refusal = cause if _is_refusal(error) else None
            except ProtocolError as error:
                cause = refusal = f"it broke the protocol: {error}"
            else:
                cause = "it ended the session"
            self._end.on_loss(refusal)
            if self._complaint is None:
                self._complaint = cause
                log.info("waiting for the transformer at %s (%s)", self._address, cause)
            # The jitter keeps the gateways of a restarted transformer from all coming at once.
            backoff_s = REFUSED_BACKOFF_S if refusal else self._backoff_s
            self._backoff_s = min(2 * self._backoff_s, LONGEST_BACKOFF_S)
            await asyncio.sleep(backoff_s * self._random.uniform(0.5, 1))

    async def _converse(self) -> None:
        # A new channel each time, as gRPC's own backoff would come on top of this one.
        async with open_channel(self._address, self._tls) as channel:
            stub: Any = TransformerStub(channel)
            views = stub.Broadcast(pb.Hello(previous_session=self._session))
            writer = None
            try:
                # One reader for the whole stream: cancelling a read leaks native memory.
                while (message := await views.read()) is not grpc.aio.EOF:
                    view = wire.decode_view(message)
                    if writer is None:
                        self._session, self._complaint = view.session, None
                        writer = asyncio.create_task(self._write(stub.Report(), views.cancel))
                    if view.heard:
                        self._backoff_s = FIRST_BACKOFF_S
                    self._end.on_view(view)
            except asyncio.CancelledError:
                task = asyncio.current_task()
                if task and task.cancelling():
                    raise
            finally:
                if writer:
                    writer.cancel()
                    (outcome,) = await asyncio.gather(writer, return_exceptions=True)
            if writer and isinstance(outcome, grpc.aio.AioRpcError):
                raise outcome

    async def _write(self, report: Any, hang_up: Callable[[], object]) -> None:
        report.add_done_callback(lambda _: self.wake())
        try:
            while not report.done():
                self._news.clear()
                if reply := self._end.take_reply():
                    await report.write(wire.encode_reply(reply))
                else:
                    await self._news.wait()
        except (asyncio.InvalidStateError, grpc.aio.AioRpcError):
            pass  # The call's own status says why.
        try:
            await report
        finally:
            hang_up()


def _is_refusal(error: grpc.aio.AioRpcError) -> bool:
    """Whether trying again is of no use until somebody changes something."""
    details = (error.details() or "").lower()
    bad_certificate = "certificate" in details or "verification" in details
    return error.code() in _REFUSALS or bad_certificate
