"""The bridge behind `valleyfill ocpp`. Not public API, and in need of the extra `ocpp`.

`listener` admits a connection, `link` carries its calls, and a `dialect` answers them. The
`tracker` learns from them what goes on at the `charger`, and `quirks` make up for its faults.
Each of the charger's transactions is a `stay`, which turns plans into a `schedule`. The charger's
`steering` opens stays, and its `profiles` find the `form` that it takes and send `commands`.
With a billing backend, the link is that of the `relay`.
"""
