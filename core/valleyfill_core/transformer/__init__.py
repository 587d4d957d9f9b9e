"""The transformer's step, and the certificate of how good its plan is."""
