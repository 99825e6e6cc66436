"""HTML, charts and exports. Reads stored tables and estimates nothing."""
