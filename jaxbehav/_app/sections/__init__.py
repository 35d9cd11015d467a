"""The sections of the report. Each works out what its template in `templates/sections` shows."""
