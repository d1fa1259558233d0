"""Every type that crosses a boundary: messages, events, alarms, bodies, routes and `Stage`."""
