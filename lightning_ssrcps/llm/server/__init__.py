"""Serving a saved folder over HTTP. It needs the `serve` extra.

The model runs in a worker process, so that the HTTP process can answer in time whatever happens to it.
`app` has the routes, `supervisor` passes them on and keeps a worker alive, and `worker` classifies.
`auditing` keeps the monitor.
"""
