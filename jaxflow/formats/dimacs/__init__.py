"""DIMACS problems and solutions."""
