"""What a model is written against."""
