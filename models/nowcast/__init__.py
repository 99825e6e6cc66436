"""Years that the annual data lack, from weekly deaths."""
