"""Glue for other tools, written on the package's public interface alone."""
