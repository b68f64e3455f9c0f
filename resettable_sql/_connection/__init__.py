"""The connection that users hold, and the routing of their statements."""
