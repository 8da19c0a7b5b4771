"""Text, tables and workbooks: those that users bring, and those that tmsnet writes."""
