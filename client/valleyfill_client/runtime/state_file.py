"""A gateway's EVs and plans in one JSON file. docs/compatibility.md describes the format."""

import json
import sys
from dataclasses import asdict, fields
from datetime import datetime
from pathlib import Path
from typing import Any

from valleyfill_client.errors import StateFileError
from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.plan import Origin
from valleyfill_client.runtime import json_file
from valleyfill_core.grid import Grid
from valleyfill_core.request import Curve, Request
from valleyfill_protos.messages import Verdict

FORMAT = "valleyfill-gateway"
FORMAT_VERSION = 1


class StateFile:
    """Keeps other gateways away from the file until it is closed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._lock = path.with_name(path.name + ".lock").open("w")
        except OSError as error:
            raise StateFileError(f"cannot write beside {path}: {error.strerror}") from None
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                self.close()
                raise StateFileError(f"{path} is in use by another gateway") from None

    def load(self) -> tuple[list[EvState], list[str], Setting]:
        try:
            state = json.loads(self._path.read_bytes())
            if state["format"] != FORMAT:
                raise ValueError("it is not a gateway's state")
            if state["version"] > FORMAT_VERSION:
                raise StateFileError(
                    f"{self._path} has format version {state['version']}, and this valleyfill "
                    f"reads up to {FORMAT_VERSION}; upgrade it"
                )
            setting = state["setting"]
            grid = setting["grid"] and Grid(**setting["grid"])
            left = state["left"]
            if not (isinstance(left, list) and all(isinstance(ev_id, str) for ev_id in left)):
                raise TypeError(f"left is {left!r}")
            evs = list(map(_ev, state["cars"]))
            return evs, left, json_file.checked(Setting(**setting | {"grid": grid}))
        except FileNotFoundError:
            return [], [], Setting()
        except OSError as error:
            raise StateFileError(f"cannot read {self._path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise StateFileError(
                f"{self._path} is damaged ({error!r}); remove it, and plug the EVs in again"
            ) from None

    def save(self, evs: list[EvState], left: list[str], setting: Setting) -> None:
        state = {"format": FORMAT, "version": FORMAT_VERSION, "setting": asdict(setting)}
        state |= {"cars": list(map(_record, evs)), "left": left}
        try:
            json_file.replace(self._path, state)
        except OSError as error:
            raise StateFileError(f"cannot write {self._path}: {error.strerror}") from None

    def close(self) -> None:
        self._lock.close()


def _record(ev: EvState) -> dict[str, Any]:
    record = {field.name: getattr(ev, field.name) for field in fields(ev) if field.init}
    return record | {"request": asdict(ev.request)}


def _ev(record: dict[str, Any]) -> EvState:
    request, verdict, metered = record["request"], record["verdict"], record["metered"]
    request |= {name: datetime.fromisoformat(request[name]) for name in ("plug_in", "deadline")}
    request["curve"] = request["curve"] and Curve(**request["curve"])
    record |= {"request": Request(**request), "origin": Origin(record["origin"])}
    record |= {"verdict": verdict and Verdict(verdict), "metered": metered and tuple(metered)}
    return json_file.checked(EvState(**record))
