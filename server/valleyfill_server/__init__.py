"""The transformer. It offers no Python API: run it with `valleyfill serve`."""

__all__: list[str] = []
