"""Bases, moments and banded algebra. Arrays only."""
