"""Follow live meters, and learn the forecast from them. Each array ends in one line or three."""
