"""The checks that every fit passes through, one to a file."""
