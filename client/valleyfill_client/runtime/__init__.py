"""What runs the state machine: a clock, a link and a state file."""
