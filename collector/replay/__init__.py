"""Runs the models over archived traces. Private: docs/research.md lists what researchers may use.

To score them, `run` hands hosts to `workers`, where `one_host` makes the models' and the `baselines`' forecasts and
`scoring` sums their losses. `placement` simulates a coordinator. `score_table`, `report` and `forecast_file` show the
results.

To play them through a broker, `played_host` turns a history into an agent's messages and `publish` sends them. `demo`
does that for `synthetic` hosts.
"""
