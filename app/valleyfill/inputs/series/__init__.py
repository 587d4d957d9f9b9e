"""Stage 4, for loads and prices: from times and quantities to a series."""
