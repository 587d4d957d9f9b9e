"""Turns a `Result` into the files and the words that a user gets.

`assessment` measures a result once. `summary`, `tables` and `report` each present it, and `staging`
puts their files in place. `page` is the frame of the report, and of any other page.
"""

from valleyfill.outputs.files import write_results, write_schedule
from valleyfill.outputs.staging import check_writable, publish
from valleyfill.outputs.summary import summarise
from valleyfill.outputs.tables import schedule_row
from valleyfill.outputs.words import describe

__all__ = [
    "check_writable",
    "describe",
    "publish",
    "schedule_row",
    "summarise",
    "write_results",
    "write_schedule",
]
