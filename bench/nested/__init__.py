"""Targets whose evidence is known, on which mcjax, dynesty, nautilus and BlackJAX are compared."""
