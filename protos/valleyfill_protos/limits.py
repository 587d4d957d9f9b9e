"""How much one side may ask of the other. Each is far above real use."""

MAX_MESSAGE_BYTES = 16 << 20
MAX_EVS_PER_GATEWAY = 20_000
MAX_SHAPE_SLOTS_PER_GATEWAY = 2_000_000
"""The lengths of a gateway's shapes, added up. With it, any update fits in one message."""
EVS_PER_MESSAGE = 5_000
"""We send no more offers or declarations at once, so that no message holds up a loop for long."""
MAX_EVS_PER_SERVER = 2_000_000
MAX_SHAPE_SLOTS_PER_SERVER = 100_000_000
MAX_GATEWAYS = 50_000
MAX_REPLIES_PER_S = 2_000
"""On one stream, averaged over five seconds. Timely answers to rounds are free."""

MAX_PLACE_ENTRIES = 200_000
"""Places times slots in one view. A gateway with more gets the worst of its places for all."""

MAX_ID_BYTES = 128
MAX_SLOTS = 10_000
MAX_SLOT_S = 86_400
MAX_POWER_W = 10_000_000
MAX_ENERGY_WH = 1e12
PRIORITIES = 0.001, 1000
MAX_TIME_S = 2.3e11
"""The year 9258, which `datetime` can still hold."""
MAX_SIGNAL = 1e40
