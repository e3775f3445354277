"""The file of an index, and the formats and pickles of earlier releases."""
