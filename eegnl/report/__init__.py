"""The page that `eegnl report` writes. Its figures, tables and code are the dashboards' own."""
