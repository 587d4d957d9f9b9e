"""Stage 2: from a file to a table with a header."""
