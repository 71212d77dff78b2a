"""A run's built model, under the names that it was released with."""

from mpec.study.subject import Subject, build_subject

__all__ = ["Subject", "build_subject"]
