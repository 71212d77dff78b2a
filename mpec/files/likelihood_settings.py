"""What the `likelihood` key of a cities run may say."""

from mpec.files.sections import Section


class Likelihood(Section):
    """The tables to fit."""
