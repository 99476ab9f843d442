"""Internal: the scikit-learn estimators. Import them from ``gbalign``."""
