"""The sections of the report. Each part yields blocks, or a note on why it has none."""
