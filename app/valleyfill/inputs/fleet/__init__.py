"""Stage 4, for EVs: from times and quantities to requests."""
