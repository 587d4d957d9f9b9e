"""The `Transformer` service: two streams for each gateway, around the state machine."""

import logging
import secrets
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from valleyfill_protos import limits, wire
from valleyfill_protos.messages import ForbiddenError, OverLimitError, ProtocolError, Reply
from valleyfill_protos.v1 import transformer_pb2 as pb
from valleyfill_server.driver import Driver
from valleyfill_server.machine.roster import Session
from valleyfill_server.rpc.rights import EVERYTHING, Rights, rights_of

log = logging.getLogger(__name__)

SERVICE = pb.DESCRIPTOR.services_by_name["Transformer"].full_name
Context = grpc.aio.ServicerContext[Any, Any]
Ending = tuple[grpc.StatusCode, str]
_CLOSED: Ending = grpc.StatusCode.UNAVAILABLE, "the session is closed"
_SHUT_DOWN: Ending = grpc.StatusCode.UNAVAILABLE, "the transformer is shutting down"
_FINISHED: Ending = grpc.StatusCode.OK, ""
_BURST = 5 * limits.MAX_REPLIES_PER_S


@dataclass(eq=False, slots=True)
class _Peer:
    session: Session
    rights: Rights
    allowance_s: float
    allowance: float = _BURST
    ending: Ending | None = None
    """None while it is open."""
    last_view: bytes | None = None

    @property
    def is_open(self) -> bool:
        return self.ending is None and self.session.is_open


class Streams:
    def __init__(self, driver: Driver, tls: bool) -> None:
        self._driver, self._transformer, self._tls = driver, driver.transformer, tls
        self._peers: dict[str, _Peer] = {}
        self.counts: Counter[str] = Counter()
        """`sent_bytes`, `received_bytes`, `sessions` and `refusals` so far."""

    def handler(self) -> grpc.GenericRpcHandler:
        """Views and replies pass as bytes: the first are joined, and the second may not parse."""
        hello, goodbye = pb.Hello.FromString, pb.Goodbye.SerializeToString
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Broadcast": grpc.unary_stream_rpc_method_handler(self._broadcast, hello),
            "Report": grpc.stream_unary_rpc_method_handler(self._report, None, goodbye),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def close_all(self) -> None:
        """A view that is still due goes out first, since it may confirm the last update."""
        for peer in list(self._peers.values()):
            if peer.is_open and self._driver.writers[peer.session].is_set():
                peer.last_view = await self._driver.do(partial(self._view, peer.session))
            self._close(peer, _FINISHED if self._transformer.finished else _SHUT_DOWN)

    async def _broadcast(self, hello: pb.Hello, context: Context) -> None:
        driver, rights = self._driver, rights_of(context, self._tls)
        previous = self._peers.get(hello.previous_session)
        if previous and previous.rights == rights:
            self._close(previous)
        if driver.stopping or self._transformer.finished:
            await context.abort(*_CLOSED)
        try:
            if not (rights.ev_ids or rights.prefixes):
                raise ForbiddenError("this certificate speaks for no EV")
            session = await driver.open(secrets.token_urlsafe(12))
        except ProtocolError as error:
            await context.abort(*self._refuse(error, context))
        peer = self._peers[session.name] = _Peer(session, rights, driver.clock())
        changed = driver.writers[session]
        self.counts["sessions"] += 1
        try:
            # A reader that stalls holds up this write alone, and then gets only the newest view.
            while await changed.wait() and peer.is_open:
                changed.clear()
                await context.write(await driver.do(partial(self._view, session)))
            if peer.last_view:
                await context.write(peer.last_view)
        finally:
            self._close(peer)
        code, details = peer.ending or _CLOSED
        context.set_code(code)
        context.set_details(details)

    async def _report(self, _: object, context: Context) -> pb.Goodbye:
        rights, peer = rights_of(context, self._tls), None
        try:
            while (data := await context.read()) is not grpc.aio.EOF:
                self.counts["received_bytes"] += len(data)
                message = _parse(data)
                peer = peer or self._find(message.session, rights)
                if self._transformer.finished:
                    continue  # An error here could overtake the last view.
                if peer is None or not peer.is_open:
                    await context.abort(*_CLOSED)
                await self._driver.do(partial(self._take, peer, message))
                self._driver.wake()
                del data, message  # Megabytes, which would stay until the next one comes.
        except ProtocolError as error:
            ending = self._refuse(error, context)
            if peer:
                self._close(peer, ending)
            await context.abort(*ending)
        finally:
            if peer:
                self._close(peer)
        return pb.Goodbye()

    def _view(self, session: Session) -> bytes:
        data = wire.encode_view(self._transformer.view(session, self._driver.clock()))
        self.counts["sent_bytes"] += len(data)
        return data

    def _find(self, name: str, rights: Rights) -> _Peer | None:
        peer = self._peers.get(name)
        if peer and peer.rights != rights:
            raise ForbiddenError("the session belongs to another certificate")
        return peer

    def _take(self, peer: _Peer, message: pb.Reply) -> None:
        session, now_s = peer.session, self._driver.clock()
        if message.session != session.name:
            raise ForbiddenError("a Report stream carries one session")
        if message.HasField("update") and message.update.sequence <= session.applied:
            del message.update.vehicles[:]  # A repeat, which is not worth decoding.
        reply = _permitted(wire.decode_reply(message), peer.rights)
        timely = self._transformer.receive(session, reply, now_s)
        if reply.update or not timely:
            earned = max(0, now_s - peer.allowance_s) * limits.MAX_REPLIES_PER_S
            peer.allowance, peer.allowance_s = min(_BURST, peer.allowance + earned) - 1, now_s
            if peer.allowance < 0:
                raise OverLimitError(f"more than {limits.MAX_REPLIES_PER_S:,} replies a second")

    def _refuse(self, error: ProtocolError, context: Context) -> Ending:
        self.counts["refusals"] += 1
        log.warning("refused %s: %s", context.peer(), error)
        if isinstance(error, ForbiddenError):
            return grpc.StatusCode.PERMISSION_DENIED, str(error)
        if isinstance(error, OverLimitError):
            return grpc.StatusCode.RESOURCE_EXHAUSTED, str(error)
        return grpc.StatusCode.INVALID_ARGUMENT, str(error)

    def _close(self, peer: _Peer, ending: Ending = _CLOSED) -> None:
        if self._peers.pop(peer.session.name, None):
            peer.ending = ending
            self._driver.close(peer.session)


def _parse(data: bytes) -> pb.Reply:
    try:
        return pb.Reply.FromString(data)
    except DecodeError:
        raise ProtocolError("the message is not a Reply") from None


def _permitted(reply: Reply, rights: Rights) -> Reply:
    if not reply.update or rights is EVERYTHING:
        return reply
    own = []
    for declared in reply.update.declarations:
        if rights.speaks_for(declared.ev_id):
            own.append(declared)
        elif not declared.left:  # Unplugging the EV that it was refused must set a gateway free.
            raise ForbiddenError(f"this certificate does not speak for {declared.ev_id!r}")
    return replace(reply, update=replace(reply.update, declarations=tuple(own)))
