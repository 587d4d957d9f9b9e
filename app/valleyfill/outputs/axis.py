"""The time axis of a chart. Plotly knows no zones, so it is given the readings of a clock."""

from datetime import datetime, timezone, tzinfo
from typing import Any

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.series import DAY_S


class TimeAxis:
    """The clock keeps its first offset throughout: a repeated hour would fold the lines back."""

    def __init__(self, grid: Grid, zone: tzinfo) -> None:
        times_s = (*range(grid.origin_s, grid.end_s, DAY_S), grid.end_s)
        offsets = [datetime.fromtimestamp(time_s, zone).utcoffset() for time_s in times_s]
        steady = len(set(offsets)) == 1
        assert offsets[0] is not None
        self.grid, self._offset_s = grid, offsets[0].total_seconds()
        self.midnight_s = grid.origin_s - (grid.origin_s + self._offset_s) % DAY_S
        """When the horizon's first day began."""
        self.name = str(zone if steady else timezone(offsets[0]))

    def readings(self, times_s: Floats) -> list[str]:
        """As text, because plotly takes a number to be in the zone of the browser."""
        clock_s = np.rint(times_s + self._offset_s).astype("datetime64[s]")
        return [reading.replace("T", " ") for reading in np.datetime_as_string(clock_s).tolist()]

    def reading(self, time_s: float) -> str:
        return self.readings(np.array([time_s]))[0]

    def every(self, step_s: float, centred: bool = False) -> dict[str, Any]:
        """A trace's times, in even steps from the start. They take no room in the file."""
        return {"x0": self.reading(self.grid.origin_s + centred * step_s / 2), "dx": step_s * 1000}

    def layout(self, span_s: tuple[float, float] | None = None) -> dict[str, Any]:
        return {
            "type": "date",
            "range": self.readings(np.array(span_s or (self.grid.origin_s, self.grid.end_s))),
            "hoverformat": "%a %-d %b %H:%M",
            "showgrid": False,
            "showline": True,
        }
