"""A gateway's EVs and plans in one JSON file. docs/compatibility.md describes the format."""

import json
import sys
from dataclasses import asdict, fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any, TextIO

from valleyfill_client.errors import StateFileError
from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.machine.fixed import FixedEv
from valleyfill_client.machine.heeded import Heeded
from valleyfill_client.machine.intake import Intake
from valleyfill_client.machine.orders import Orders, tidied
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_client.plan import Origin
from valleyfill_client.runtime import json_file
from valleyfill_core.grid import Grid
from valleyfill_core.request import Curve, Request
from valleyfill_protos.limits import MAX_POWER_W, MAX_TIME_S
from valleyfill_protos.messages import Limit, Room, Verdict

FORMAT = "valleyfill-gateway"
FORMAT_VERSION = 2

Contents = tuple[list[EvState], list[str], Setting]


class StateFile:
    """Keeps other gateways away from the file until it is closed. Any thread may call it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = lock(path, "another gateway")
        self._loaded: Contents = [], [], Setting()
        self._texts: dict[str, str] = {}
        """Each EV's record. Encoding is the slow part of a write, so only changes are encoded."""

    def load(self) -> None:
        self._loaded = self._read()
        self._texts = {ev.request.ev_id: _text(ev) for ev in self._loaded[0]}

    def take_loaded(self) -> Contents:
        loaded, self._loaded = self._loaded, ([], [], Setting())
        return loaded

    def save(self, changed: dict[str, EvState | None], left: list[str], setting: Setting) -> None:
        """None is an EV that has gone."""
        for ev_id, ev in changed.items():
            if ev:
                self._texts[ev_id] = _text(ev)
            else:
                self._texts.pop(ev_id, None)
        state = {"format": FORMAT, "version": FORMAT_VERSION, "setting": asdict(setting)}
        head = json_file.encode(state | {"left": left}).removesuffix("}")
        try:
            json_file.replace(self._path, f'{head}, "cars": [{", ".join(self._texts.values())}]}}')
        except OSError as error:
            raise StateFileError(f"cannot write {self._path}: {error.strerror}") from None

    def close(self) -> None:
        self._lock.close()

    def _read(self) -> Contents:
        try:
            # With a hook in Python, the parser lets other threads run.
            state = json.loads(self._path.read_bytes(), object_hook=lambda record: record)
            if state["format"] != FORMAT:
                raise ValueError("it is not a gateway's state")
            if state["version"] > FORMAT_VERSION:
                raise StateFileError(
                    f"{self._path} has format version {state['version']}, and this valleyfill "
                    f"reads up to {FORMAT_VERSION}; upgrade it"
                )
            setting = state["setting"]
            grid = setting["grid"] and Grid(**setting["grid"])
            if room := setting.get("room"):
                room = Room(**{name: _frozen(value) for name, value in room.items()})
                room = replace(room, limits=tuple(Limit(*limit) for limit in room.limits))
                if not (grid and room.is_sound()):
                    raise ValueError("the room makes no sense")
            left = state["left"]
            if not (isinstance(left, list) and all(isinstance(ev_id, str) for ev_id in left)):
                raise TypeError(f"left is {left!r}")
            evs = list(map(_ev, state["cars"]))
            return evs, left, json_file.checked(Setting(**setting | {"grid": grid, "room": room}))
        except FileNotFoundError:
            return [], [], Setting()
        except OSError as error:
            raise StateFileError(f"cannot read {self._path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
            raise StateFileError(
                f"{self._path} is damaged ({error!r}); remove it, and plug the EVs in again"
            ) from None


def lock(path: Path, rival: str) -> TextIO:
    """Keep others from the file until the result is closed."""
    try:
        file = path.with_name(path.name + ".lock").open("w")
    except OSError as error:
        raise StateFileError(f"cannot write beside {path}: {error.strerror}") from None
    try:
        _lock(file.fileno())
    except OSError:
        file.close()
        raise StateFileError(f"{path} is in use by {rival}") from None
    return file


def _lock(descriptor: int) -> None:
    """Until the file is closed, or the process ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _text(ev: EvState) -> str:
    record = {field.name: getattr(ev, field.name) for field in fields(ev) if field.repr}
    record |= {
        name: asdict(record[name]) for name in ("request", "intake", "heeded") if record.get(name)
    }
    record["request"]["max_pauses"] = int(ev.request.max_pauses)  # A request also takes 1.0.
    return json_file.encode(record)


def _ev(record: dict[str, Any]) -> EvState:
    request, verdict = record["request"], record["verdict"]
    request |= {name: datetime.fromisoformat(request[name]) for name in ("plug_in", "deadline")}
    request["curve"] = request["curve"] and Curve(**request["curve"])
    record |= {"request": Request(**request), "origin": Origin(record["origin"])}
    record["verdict"] = verdict and Verdict(verdict)
    for name in "start_s", "hold_until_s":
        if abs(record[name] or 0) > MAX_TIME_S:
            raise ValueError(f"{name} is {record[name]!r}")
    if "orders" not in record:
        record["metered"] = _tuple(record["metered"])
        return json_file.checked(FixedEv(**record))
    record["intake"] = Intake(**record["intake"] | {"doubt": _tuple(record["intake"]["doubt"])})
    record["orders"] = tuple(map(tuple, record["orders"]))
    if heeded := record.get("heeded"):
        record["heeded"] = Heeded(**heeded | {"stale": _frozen(heeded["stale"])})
    ev = json_file.checked(ThrottledEv(**record))
    if (
        ev.request.min_power_kw is None
        or not _are_sound(ev.orders)
        or not _are_sound((ev.heeded or Heeded()).stale)
    ):
        raise ValueError(f"the orders of {ev.request.ev_id!r} make no sense")
    if ev.start_s is not None and not (ev.orders or ev.intake.rogue_w):
        raise ValueError(f"{ev.request.ev_id!r} has a start and no orders")
    return ev


def _are_sound(orders: Orders) -> bool:
    in_range = all(0 <= s <= MAX_TIME_S and 0 <= watts <= MAX_POWER_W for s, watts in orders)
    return in_range and orders == tidied(orders) and not (orders and orders[-1][1])


def _tuple(values: list[float] | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(values)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
