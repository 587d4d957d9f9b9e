"""Turns a `Result` into the files and the words that a user gets.

`assessment` measures a result once. `summary`, `tables` and `report` each present it, and `staging`
puts their files in place. `page` is the frame of the report, and of any other page.

None of it is public API.
"""

from valleyfill.outputs.files import write_results as write_results
from valleyfill.outputs.files import write_schedule as write_schedule
from valleyfill.outputs.staging import check_writable as check_writable
from valleyfill.outputs.staging import publish as publish
from valleyfill.outputs.summary import summarise as summarise
from valleyfill.outputs.tables import schedule_row as schedule_row
from valleyfill.outputs.words import describe as describe
