"""Reading and checking what a caller gives: columns, dates, formulas and sizes."""
