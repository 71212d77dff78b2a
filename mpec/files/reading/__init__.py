"""The steps from a user's file to a table: unpack, decode, split, trim, reshape, select."""
