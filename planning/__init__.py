"""From a study and its data to a plan."""
