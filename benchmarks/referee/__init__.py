"""Random models, judged by a known truth, by properties, and by the classical estimators."""
