"""Columns, dates and limits: what comes in, checked."""
