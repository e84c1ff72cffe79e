"""Where work runs and how it is watched: executors, Ctrl-C and the progress bar."""
