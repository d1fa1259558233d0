"""A running system from outside: its HTTP client, a player of recordings, and verdicts as lines."""
