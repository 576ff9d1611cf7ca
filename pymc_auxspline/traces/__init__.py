"""Inference data: reading draws and terms out of it, and making it from arrays."""
