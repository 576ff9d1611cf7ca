"""What a trace says about a term. Nothing here needs the model."""
