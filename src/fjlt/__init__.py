"""Fast Johnson-Lindenstrauss transforms."""
