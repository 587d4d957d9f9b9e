"""What can go wrong for a gateway. A lost link is not among it: the gateway reconnects."""


class GatewayError(Exception):
    """The base of the errors here."""


class ClosedError(GatewayError):
    """The gateway is closed, or the EV has been unplugged."""


class RefusedError(GatewayError):
    """The transformer will not serve this gateway: a certificate, a limit or a protocol fault."""


class SupersededError(GatewayError):
    """A newer connection has claimed this EV's id."""


class OutsideHorizonError(GatewayError):
    """The transformer plans a fixed horizon, and the EV's stay lies wholly outside it."""


class StateFileError(GatewayError):
    """The state file is damaged, in use, of a newer format, or can't be written."""
