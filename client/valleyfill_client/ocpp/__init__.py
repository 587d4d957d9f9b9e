"""The bridge behind `valleyfill ocpp`. Not public API, and in need of the extra `ocpp`.

`listener` admits a connection, `link` carries its calls, and a `dialect` answers them. The `tracker`
learns from them what goes on at the `charger`, with `quirks` to make up for that one's faults.
Each of the charger's transactions is a `stay`, which turns plans into profiles.
"""
