"""What results must look like: table schemas, their expectations, and the verdict."""
