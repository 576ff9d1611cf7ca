"""The terms and blocks that add up to a parameter, and their update together."""
