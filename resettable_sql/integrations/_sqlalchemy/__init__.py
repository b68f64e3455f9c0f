"""SQLAlchemy's dialects, which it finds by their entry points."""
