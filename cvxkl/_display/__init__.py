"""How results and progress are shown: tables, progress lines and optional imports."""
