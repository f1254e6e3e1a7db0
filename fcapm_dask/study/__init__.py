"""Every setting, its default and its check. Flags, study files and keywords all build these."""
