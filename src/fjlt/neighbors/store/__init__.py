"""What an index holds, whatever its search: rows, ids and filters."""
