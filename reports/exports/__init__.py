"""A run's tables in the formats that other systems read."""
