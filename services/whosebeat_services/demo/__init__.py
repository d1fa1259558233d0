"""The demo's ward."""
