"""What everything stands on: settings, logs, metrics, the clock, errors, TLS and sealing."""
