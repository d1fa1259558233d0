"""What runs a service: the HTTP server, the Faust runner and the health checks."""
