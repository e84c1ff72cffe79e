"""The columns of a table: their kinds, dates, zones and spellings."""
