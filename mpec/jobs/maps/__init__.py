"""The steps of `mpec costs`."""
