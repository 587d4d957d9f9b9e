"""Reads the user's files and time flags into the values of `valleyfill_core`.

Every table takes one path. `tables` turns its bytes into a header and rows, `times` and `quantity`
pick the columns, and `cells` reads what is in them. `series` and `fleet` then give the columns
their meaning. Whatever is wrong is raised as an `InputError`.

None of it is public API.
"""

from valleyfill.inputs.cells.zones import parse_zone as parse_zone
from valleyfill.inputs.fleet.columns import FLEET_FIELDS as FLEET_FIELDS
from valleyfill.inputs.fleet.reader import FleetFile as FleetFile
from valleyfill.inputs.fleet.reader import InvalidRow as InvalidRow
from valleyfill.inputs.fleet.reader import read_fleet as read_fleet
from valleyfill.inputs.fleet.reader import read_fleet_by_transformer as read_fleet_by_transformer
from valleyfill.inputs.horizon import choose_horizon as choose_horizon
from valleyfill.inputs.meter import Meter as Meter
from valleyfill.inputs.meter import MeterOptions as MeterOptions
from valleyfill.inputs.meter import parse_meter as parse_meter
from valleyfill.inputs.network import NetworkFile as NetworkFile
from valleyfill.inputs.network import parse_network as parse_network
from valleyfill.inputs.network import read_network as read_network
from valleyfill.inputs.series.inquiry import refuse_all as refuse_all
from valleyfill.inputs.series.reader import SeriesFile as SeriesFile
from valleyfill.inputs.series.reader import read_series as read_series
from valleyfill.inputs.series.reader import read_series_by_transformer as read_series_by_transformer
from valleyfill.inputs.settings import BaseOptions as BaseOptions
from valleyfill.inputs.settings import FleetOptions as FleetOptions
from valleyfill.inputs.settings import TimeOptions as TimeOptions
from valleyfill.inputs.settings import request_keywords as request_keywords
from valleyfill.inputs.times.parsing import ASSUMED_UTC as ASSUMED_UTC
from valleyfill.inputs.times.parsing import parse_time as parse_time
