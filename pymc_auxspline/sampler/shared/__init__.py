"""Several series that share the places of their changes."""
