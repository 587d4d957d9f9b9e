"""How chargers depart from the protocol, and what makes up for it. One kind in each module."""
