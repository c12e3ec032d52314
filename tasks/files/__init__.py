"""Arrays from and to files, one format a module."""
