"""The moves. Each derives its acceptance ratio in its docstring."""
