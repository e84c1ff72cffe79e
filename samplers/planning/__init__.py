"""The route from a regression to its draws, chosen by counted work and never by the clock."""
