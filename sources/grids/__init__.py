"""The one way from a file's bytes to a grid of cells. The readers give a grid its meaning."""
