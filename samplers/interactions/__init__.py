"""interactions=True: the pairs of terms that the data support."""
