"""The driver is the process that a user starts. It sends trials out, and stores their results."""
