"""Every setting, with its default, its check and its help text, declared once."""
