"""The process that a user starts: it runs, collects and replays trials."""
