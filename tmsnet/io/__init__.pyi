from ._tables import read_table as read_table
from ._text import read_text as read_text
from ._written_tables import read_written_table as read_written_table
from ._written_tables import write_table as write_table
