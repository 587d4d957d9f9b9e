"""The `transformer` column, by which one file serves a whole region."""

from valleyfill.errors import InputError
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.wording import first_few, quote
from valleyfill_core.arrays import Ints

TRANSFORMER = r"(transformer|trafo)(id|name|no|nr)?"


def refuse_several(table: Table, column: Column | None) -> None:
    names = list(dict.fromkeys(filter(None, column.cells))) if column else []
    if len(names) > 1:
        raise InputError(
            f"{table.name} holds {len(names):,} transformers "
            f"({first_few([quote(name) for name in names], ', ')}); "
            "plan them with `valleyfill region`, or keep the rows of one"
        )


def rows_by_transformer(table: Table, column: Column | None) -> dict[str, Ints]:
    if column is None:
        raise InputError(
            f'{table.name} has no column "transformer"; the columns are {table.listing()}'
        )
    groups = table.rows_by(column)
    if "" in groups:
        raise InputError(f"{table.where(groups[''][0])}: {column} is empty")
    return groups
