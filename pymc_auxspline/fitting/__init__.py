"""The obvious model for x and y, fitted to one series or to many."""
