"""PyMC graphs: of a whole regression, and parts for a model of one's own."""
