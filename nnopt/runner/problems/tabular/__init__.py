"""Turn a CSV file into a problem: `layout` finds the table, `reading` reads it, and `encoding` makes it numbers."""
