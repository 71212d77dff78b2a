"""Read the layers of a map, and draw them on a grid."""
