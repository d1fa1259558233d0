"""Kafka's clients, and the making of its topics."""
