"""What the formats with typed rows share. An item is a row of an Arrow table."""
