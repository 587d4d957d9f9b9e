"""How a process sets itself up, and how work is spread over several."""
