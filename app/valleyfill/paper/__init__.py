"""The case study of Gan, Topcu and Low (Section IV), run again.

`setting` gives the households and EVs, `study` runs Algorithm DSC on them, and `flows` the two
deterministic flows. `claims` sets the results beside the paper's, and `figures` draws them.
"""
