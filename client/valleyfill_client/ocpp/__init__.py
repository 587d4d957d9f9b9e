"""The bridge behind `valleyfill ocpp`. Not public API, and in need of the extra `ocpp`.

`listener` admits a connection, `link` carries its calls, and a `dialect` translates them for the
`charger`. Each of that charger's transactions is a `stay`, which turns plans into profiles.
"""
