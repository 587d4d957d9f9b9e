"""Stage 3: from a table's columns to times."""
