"""`valleyfill ocpp --upstream`: the bridge between each charger and its billing backend.

`upstream` lets in whom the backend at the `address` accepts. `frames` pass between the charger's
`link` and its `line` to the backend. What must not be lost goes into the `journal` first, from
where the charger's `courier` delivers it. The backend's profiles stop at `caps`, which turns each
`profile` into a limit on the bridge's own.
"""
