"""What must hold: of the study, of the input data, and of the results."""
