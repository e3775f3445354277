"""What the formats of tables share: cells, the header, and the role of each column."""
