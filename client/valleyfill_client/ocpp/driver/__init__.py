"""The driver's page. docs/reference/driver-page.md describes it.

`web` serves `page/` to whoever has one of the `links`, which a `sheet` prints. The `desk` shows the
`view` of one connector, and passes a `wish` on to its stay. `habits` are the remembered values.
"""
