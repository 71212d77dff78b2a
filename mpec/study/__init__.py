"""What a model is written against: its inputs, its study, and the lab of its experiments."""
