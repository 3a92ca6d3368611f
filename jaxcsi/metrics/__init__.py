"""The measures of an estimate and of a database."""
