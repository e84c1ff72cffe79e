"""The rows on which a fit is checked."""
