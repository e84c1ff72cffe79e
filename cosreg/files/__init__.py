"""Files: the tables that the command reads, and saved fits."""
