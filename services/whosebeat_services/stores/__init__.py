"""Redis: the connection, and a module for each thing that is kept."""
