"""The protocols that follow streams over time: false alarms, swaps and checks."""
