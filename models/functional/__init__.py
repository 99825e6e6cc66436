"""The functional model of Hyndman and Ullah (2007), and its product-ratio form for several series."""
