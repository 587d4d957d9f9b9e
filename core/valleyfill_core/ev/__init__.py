"""The EV's step: the maths that runs on a gateway. It needs numpy alone."""
