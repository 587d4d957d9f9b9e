"""Reads the user's files and time flags into the values of `valleyfill_core`.

Every file takes one path. `sheets` turns its bytes into rows, `table` finds the header, `moments`
and `quantity` pick the columns, and `times` and `numbers` read their cells. `series`, `fleet` and
`curve` then give the columns their meaning. Whatever is wrong is raised as an `InputError`.
"""

from valleyfill.inputs.fleet import (
    FleetFile,
    InvalidRow,
    read_fleet,
    read_fleet_by_transformer,
)
from valleyfill.inputs.fleet_columns import FLEET_FIELDS
from valleyfill.inputs.horizon import choose_horizon
from valleyfill.inputs.series import SeriesFile, read_series, read_series_by_transformer
from valleyfill.inputs.settings import BaseOptions, FleetOptions, TimeOptions
from valleyfill.inputs.times import parse_time
from valleyfill.inputs.zones import parse_zone

__all__ = [
    "FLEET_FIELDS",
    "BaseOptions",
    "FleetFile",
    "FleetOptions",
    "InvalidRow",
    "SeriesFile",
    "TimeOptions",
    "choose_horizon",
    "parse_time",
    "parse_zone",
    "read_fleet",
    "read_fleet_by_transformer",
    "read_series",
    "read_series_by_transformer",
]
