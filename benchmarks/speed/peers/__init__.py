"""The other ways of doing mpec's jobs, each tuned. None of them imports mpec."""
