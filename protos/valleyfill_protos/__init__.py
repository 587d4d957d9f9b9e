"""The wire protocol. Its public face is the .proto files and their stubs in `v1`."""

__all__ = ["v1"]
