"""A portfolio's own mathematics: exposure, graduation, credibility, its basis and its cash flows."""
