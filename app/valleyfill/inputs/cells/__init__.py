"""Stage 1: how a cell spells a number, a date, a zone or a unit."""
