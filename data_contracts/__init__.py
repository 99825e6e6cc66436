"""What data must look like: the study, the readers, the expectation suites and the table schemas."""
