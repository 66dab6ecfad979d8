"""Ask and tell over HTTP. Needs the `service` extra, so nothing imports it at start-up."""
